"""The nll as a list of values, with loops and linear algebra on the effects written in plainer operations."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.compiler.interpreter.listing import Listing, Value, bind, body_of, scan_counts, whole
from jaxepi.compiler.lanes.graph import Unsupported

# What a value depends on: nothing, the data, the parameters too, or the effects.
FIXED, DATA, OUTER, INNER = range(4)

_MOST_UNROLLED = 50_000  # Operations, which take about as long to record as XLA takes to compile their loop.
_LARGEST_SOLVE = 3000


class Unfolded(Listing):
    def apply(self, equation: Any, args: list[Value]) -> list[Value]:
        name, level = equation.primitive.name, max((arg.level for arg in args), default=FIXED)
        if name == "optimization_barrier":
            return args
        if level >= OUTER and name in ("custom_jvp_call", "custom_vjp_call"):
            return whole(equation, args)
        if level == INNER and name == "scan":
            return self._unrolled(equation, args)
        if level == INNER and (plainer := _rewritten(equation, [arg.level == INNER for arg in args])):
            return self.call(jax.make_jaxpr(plainer)(*(v.aval for v in equation.invars)), args)
        return super().apply(equation, args)

    def _unrolled(self, equation: Any, args: list[Value]) -> list[Value]:
        (constant, carried), body, length = (
            scan_counts(equation),
            body_of(equation),
            equation.params["length"],
        )
        if not 0 < length * len(body.eqns) <= _MOST_UNROLLED:
            raise Unsupported("it has a long loop over the effects")
        carry, scanned, steps = args[constant : constant + carried], args[constant + carried :], {}
        variables = getattr(body, "jaxpr", body).invars[constant + carried :]
        for step in reversed(range(length)) if equation.params["reverse"] else range(length):
            rows = [
                Value(itemgetter(step), [a], v.aval, "row") for a, v in zip(scanned, variables, strict=True)
            ]
            results = self.call(body, [*args[:constant], *carry, *rows])
            carry, steps[step] = results[:carried], results[carried:]
        columns = zip(*(steps[step] for step in range(length)), strict=True)
        return carry + [
            Value(_rows, rows, v.aval, "rows")
            for rows, v in zip(columns, equation.outvars[carried:], strict=True)
        ]


def _rows(*rows: Any) -> Any:
    return (jnp if any(isinstance(row, jax.core.Tracer) for row in rows) else np).stack(rows)


def _rewritten(equation: Any, is_inner: list[bool]) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name.startswith(("bcoo_", "bcsr_")):
        return partial(equation.primitive.impl, **params)
    if name == "triangular_solve" and not is_inner[0]:
        return partial(_by_triangular_inverse, params)
    if name == "custom_linear_solve" and sum(is_inner) == is_inner[-1] == len(equation.outvars):
        return partial(_by_inverse, equation) if equation.invars[-1].aval.size <= _LARGEST_SOLVE else None
    if name == "conv_general_dilated":
        is_plain = params["feature_group_count"] == params["batch_group_count"] == 1 and params[
            "lhs_dilation"
        ] == (1,)
        return partial(_by_windows, params) if is_plain else None
    return None


def _by_triangular_inverse(params: dict[str, Any], a: Any, b: Any) -> Any:
    inverse = lax.linalg.triangular_solve(a, jnp.broadcast_to(jnp.eye(a.shape[-1]), a.shape), **params)
    return inverse @ b if params["left_side"] else b @ inverse


def _by_inverse(equation: Any, *args: Any) -> Any:
    *others, b = args
    matrix = jax.jacfwd(lambda b: bind(equation, [*others, b])[0])(jnp.zeros(b.shape))
    return jnp.tensordot(matrix, b, b.ndim)


def _by_windows(params: dict[str, Any], series: Any, weights: Any) -> Any:
    """A convolution along one axis."""
    series_axes, weight_axes, result_axes = params["dimension_numbers"]
    series = jnp.pad(series.transpose(series_axes), ((0, 0), (0, 0), *params["padding"]))
    lags = np.arange(weights.shape[weight_axes[2]]) * params["rhs_dilation"][0]
    starts = np.arange(0, series.shape[2] - lags[-1], params["window_strides"][0])
    result = jnp.einsum("bitk,oik->bot", series[..., starts[:, None] + lags], weights.transpose(weight_axes))
    return result.transpose(np.argsort(result_axes))
