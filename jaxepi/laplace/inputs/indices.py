"""Finds indices outside their arrays, which JAX answers with the nearest element and no complaint.

The traced function is run again with a check before each indexing. A stray index is a fault only if the
result depends on it, so padding that is masked afterwards stays allowed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxepi.compiler import Program
from jaxepi.compiler.fingerprint import equations
from jaxepi.compiler.interpreter.listing import INLINED, body_of, scan_counts

Origins = frozenset[Any]  # The positions of the arguments that a value comes from, and these marks:
_CHOSEN = "chosen"  # By a `where`, which is how padding is sent out of range on purpose.
_OURS = "ours"  # By jaxepi's own solvers, which hand their indices through a barrier.
_NEGATIVE_CONSTANT = "negative constant"


class _Site(NamedTuple):
    origins: Origins
    size: int
    indices: int
    wraps: bool  # The check is for negative indices, which JAX counts from the end.


class IndexCheck:
    """For `function(*arrays)`, which returns the nll of one problem, or of each of many."""

    def __init__(self, function: Callable[..., Array], batched: bool = False) -> None:
        self._function, self._batched = function, batched
        self._sites: list[_Site] = []
        self._find = Program(lambda *arrays: self._run(-1, arrays)[1])
        self._value = Program(lambda moved, *arrays: self._run(moved, arrays)[0])

    def _run(self, moved: Any, arrays: Sequence[Any]) -> Any:
        def one(*arrays: Any) -> Any:
            run, traced = _Run(moved), jax.make_jaxpr(self._function)(*arrays)
            (value,), _ = run.call(traced, arrays, [frozenset([i]) for i in range(len(arrays))])
            self._sites = run.sites
            return value, run.strays

        return jax.vmap(one)(*arrays) if self._batched else jax.tree.map(lambda x: x[None], one(*arrays))

    def faults(self, arrays: Sequence[Any], names: Sequence[str | None], movable: int) -> dict[int, str]:
        """A message for each problem with a fault. The first `movable` arrays are parameters and effects."""
        messages: dict[int, str] = {}
        for number, (is_stray, example) in enumerate(jax.device_get(self._find(*arrays))):
            site = self._sites[number]
            if not is_stray.any() or (site.wraps and not _is_a_code(site, arrays, names)):
                continue
            # At the start, effects are often all zero, and then no index matters.
            random = np.random.default_rng(0)
            near = [a + 1e-3 * (abs(a) + 0.1) * random.random(np.shape(a)) for a in arrays[:movable]]
            kept, moved = (np.asarray(self._value(n, *near, *arrays[movable:])) for n in (-1, number))
            for problem in np.flatnonzero(is_stray & (kept != moved)):
                messages.setdefault(int(problem), _message(site, int(example[problem]), names))
        return messages


def has_indexing(traced: Any) -> bool:
    return any(map(_is_indexing, equations(traced)))


def _is_indexing(equation: Any) -> bool:
    return equation.primitive.name.startswith(("gather", "scatter", "dynamic_slice"))


def _is_a_code(site: _Site, arrays: Sequence[Any], names: Sequence[str | None]) -> bool:
    """x[-1] and x[month - 1] are meant. A negative number in a column of groups is not."""
    negative = [i for i in site.origins if isinstance(i, int) and (np.asarray(arrays[i]) < 0).any()]
    negative = [i for i in negative if arrays[i].dtype.kind == "i" or names[i]]
    is_a_column = site.indices > site.size
    return any(names[i] or is_a_column for i in negative) or (
        is_a_column and _NEGATIVE_CONSTANT in site.origins
    )


def _message(site: _Site, index: int, names: Sequence[str | None]) -> str:
    sources = sorted({name for i in site.origins if isinstance(i, int) and (name := names[i])})
    source = f"from {' and '.join(sources)}" if sources else "in the model's own code"
    if site.wraps:
        return (
            f"The index {index} {source} is negative, so it would count from the end. pandas gives -1 to a "
            f"missing category: drop those rows. If the end is meant, write index % {site.size}."
        )
    advice = " Indices count from 0, where R's count from 1." if index == site.size else ""
    return f"The index {index} {source} is out of range for an axis of {site.size} elements.{advice}"


class _Run:
    """Evaluates a jaxpr and notes stray indices. At the site numbered `moved`, they pick other elements."""

    def __init__(self, moved: Any) -> None:
        self.moved = moved
        self.sites: list[_Site] = []
        self.strays: list[tuple[Array, Array]] = []

    def call(
        self, traced: Any, args: Sequence[Any], origins: Sequence[Origins], caller: str = ""
    ) -> tuple[list[Any], list[Origins]]:
        jaxpr = getattr(traced, "jaxpr", traced)
        known = dict(zip(jaxpr.invars, zip(args, origins, strict=True), strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            known[variable] = constant, _origins_of_constant(constant)

        def read(atom: Any) -> tuple[Any, Origins]:
            return (atom.val, _origins_of_constant(atom.val)) if isinstance(atom, Literal) else known[atom]

        makers: dict[Any, Any] = {}
        for equation in jaxpr.eqns:
            values, sources = ([read(atom)[part] for atom in equation.invars] for part in (0, 1))
            size = _wrapped_size(equation, makers, caller)
            results, made = self._apply(equation, values, sources, size)
            known.update(zip(equation.outvars, zip(results, made, strict=True), strict=True))
            makers.update(dict.fromkeys(equation.outvars, equation))
        return [read(atom)[0] for atom in jaxpr.outvars], [read(atom)[1] for atom in jaxpr.outvars]

    def _apply(
        self, equation: Any, args: list[Any], origins: list[Origins], wrapped_size: int | None
    ) -> tuple[list[Any], list[Origins]]:
        name, params = equation.primitive.name, equation.params
        if wrapped_size is not None:
            at = 2 if name == "jit" else 1
            site = _Site(origins[at], wrapped_size, np.size(args[at]), True)
            index = args[at] + jnp.where(args[at] < 0, wrapped_size, 0)
            if not origins[at] & {_CHOSEN, _OURS}:
                index = self._note(site, args[at], (args[at] < 0) & (index >= 0), index)
            return [jnp.where(index < 0, args[at], index).astype(equation.outvars[0].aval.dtype)], [
                origins[at]
            ]
        if name in INLINED:
            return self.call(body_of(equation), args, origins, params.get("name", ""))
        if name == "scan" and has_indexing(params["jaxpr"]):
            return self._scan(equation, args, origins)
        made = frozenset().union(*origins)
        if _is_indexing(equation):
            args, made = self._checked(equation, args, origins), origins[0]
        elif mark := {"select_n": _CHOSEN, "optimization_barrier": _OURS}.get(name):
            made |= {mark}
        results = equation.primitive.bind(*args, **params)
        results = results if equation.primitive.multiple_results else [results]
        return results, [made] * len(results)

    def _checked(self, equation: Any, args: list[Any], origins: list[Origins]) -> list[Any]:
        name, params, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
        if name == "dynamic_slice":
            starts = zip(args[1:], origins[1:], shape, params["slice_sizes"], strict=True)
            return [args[0], *(self._within(*start) for start in starts)]
        if params["mode"] == lax.GatherScatterMode.CLIP:
            return args
        if name == "gather":
            fill = params["fill_value"]
            if fill is not None and not np.isnan(fill):
                return args
            axes, widths = params["dimension_numbers"].start_index_map, params["slice_sizes"]
        else:  # To drop updates is a known idiom, except for a plain column of the data.
            if _CHOSEN in origins[1] or not any(isinstance(origin, int) for origin in origins[1]):
                return args
            axes, widths = params["dimension_numbers"].scatter_dims_to_operand_dims, [1] * len(shape)
        columns = [self._within(args[1][..., k], origins[1], shape[a], widths[a]) for k, a in enumerate(axes)]
        return [args[0], jnp.stack(columns, -1) if columns else args[1], *args[2:]]

    def _within(self, index: Any, origins: Origins, size: int, width: int) -> Any:
        # A window that slides past the end is clamped on purpose.
        if _OURS in origins or width != 1:
            return index
        return self._note(
            _Site(origins, size, np.size(index), False), index, (index < 0) | (index >= size), index
        )

    def _note(self, site: _Site, shown: Any, is_stray: Any, index: Any) -> Any:
        if not site.indices:
            return index
        is_moved = is_stray & (self.moved == len(self.sites))
        self.sites.append(site)
        self.strays.append(_first(is_stray, shown))
        other = (jnp.clip(index, 0, site.size - 1) + 1) % max(site.size, 1)
        return jnp.where(is_moved, other, index).astype(jnp.result_type(index))

    def _scan(
        self, equation: Any, args: list[Any], origins: list[Origins]
    ) -> tuple[list[Any], list[Origins]]:
        body, params = equation.params["jaxpr"], equation.params
        (first, carried), earlier = scan_counts(equation), len(self.strays)
        scanned = first + carried

        def step(carry: list[Any], now: list[Any]) -> Any:
            del self.sites[earlier:], self.strays[earlier:]  # JAX may trace this twice.
            results = self.call(body, [*args[:first], *carry, *now], origins)[0]
            return results[:carried], (results[carried:], self.strays[earlier:])

        carry, (outputs, strays) = lax.scan(
            step, args[first:scanned], args[scanned:], params["length"], params["reverse"]
        )
        self.strays[earlier:] = [_first(*stray) for stray in strays]
        return [*carry, *outputs], [frozenset().union(*origins)] * len(equation.outvars)


def _first(is_stray: Any, index: Any) -> tuple[Array, Array]:
    return jnp.any(is_stray), jnp.ravel(index)[jnp.argmax(jnp.ravel(is_stray))]


def _origins_of_constant(value: Any) -> Origins:
    is_integers = np.ndim(value) and not isinstance(value, jax.core.Tracer) and value.dtype.kind == "i"
    return frozenset([_NEGATIVE_CONSTANT] if is_integers and (np.asarray(value) < 0).any() else [])


def _wrapped_size(equation: Any, makers: dict[Any, Any], caller: str) -> int | None:
    """The n, if this is JAX's own `index + n if index < 0 else index`."""
    if equation.primitive.name == "select_n" and len(equation.invars) == 3:
        _, index, shifted = equation.invars
    elif caller == "_take" and equation.params.get("name") == "_where":
        _, shifted, index = equation.invars
    else:
        return None
    maker = None if isinstance(shifted, Literal) else makers.get(shifted)
    if maker is None or maker.primitive.name != "add" or index.aval.dtype.kind != "i":
        return None
    base, size = maker.invars
    is_same = base is index or (isinstance(base, Literal) and isinstance(index, Literal))
    return int(size.val) if is_same and isinstance(size, Literal) and not np.ndim(size.val) else None
