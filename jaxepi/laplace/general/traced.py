"""Traces a user's nll, and keeps the programs of each function that it has traced to."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.compiler import fingerprint
from jaxepi.errors import InputError
from jaxepi.laplace.general.data import DataForm, readings, split_data
from jaxepi.laplace.general.joint import EffectLayout, Joint
from jaxepi.laplace.general.kernels import Kernels
from jaxepi.laplace.inputs.surroundings import Traces
from jaxepi.laplace.inputs.tracing import explain_failure
from jaxepi.laplace.parameters import Layout


class Prepared(NamedTuple):
    """An nll and its data, ready to compute."""

    kernels: Kernels
    form: DataForm
    arrays: list[Any]  # of the data
    captured: list[Any]  # Copies of the arrays that the nll closes over. Programs take them as arguments.


class TracedNll:
    def __init__(self, nll: Callable[[dict[str, Any], Any], Any]) -> None:
        self.nll = nll
        self._traces = Traces[tuple[Kernels, list[Any]] | Exception]()
        self._kernels: dict[Any, Kernels] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TracedNll, (self.nll,)

    def prepare(self, layout: Layout, effects: EffectLayout, data: Any) -> Prepared:
        """A table in the data is a dict of columns, unless the nll only works with it as a matrix."""
        failures = []
        for reading in readings(data):
            form, arrays = split_data(reading)
            found = self._traces.get(
                (self.nll, form.constants),
                (layout, effects, form.key(arrays)),
                partial(self._kernels_or_error, layout, effects, reading),
            )
            if not isinstance(found, Exception):
                return Prepared(found[0], form, arrays, found[1])
            failures.append((found, reading))
        attempt, names = partial(self._trace, layout, effects), [*layout.names, *effects.names]
        for error, reading in failures:
            if (plainer := explain_failure(error, attempt, reading, names, "nll")) is not error:
                raise plainer from error
        raise failures[0][0]

    def _kernels_or_error(self, layout: Layout, effects: EffectLayout, data: Any) -> Any:
        try:
            traced = self._trace(layout, effects, data)
        except Exception as error:
            return error
        key = layout, effects, fingerprint(traced, own_constants=False)
        if key not in self._kernels:
            self._kernels[key] = Kernels(Joint(traced.jaxpr, layout, effects))
        return self._kernels[key], [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]

    def _trace(self, layout: Layout, effects: EffectLayout, data: Any) -> Any:
        form, arrays = split_data(data)

        def nll(params: list[Array], arrays: list[Array]) -> Array:
            value = self.nll(dict(zip(layout.names + effects.names, params, strict=True)), form.join(arrays))
            if not isinstance(value, jax.Array | np.ndarray | Number):
                raise InputError(f"The nll must return one number, not {type(value).__name__}.")
            if shape := getattr(value, "shape", ()):
                raise InputError(f"The nll must return one number, not an array of shape {shape}. Sum it.")
            return jnp.asarray(value, float)

        params = [jax.ShapeDtypeStruct(shape, np.float64) for shape in layout.shapes + effects.shapes]
        return jax.make_jaxpr(nll)(params, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays])
