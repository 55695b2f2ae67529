"""Find a model's structure near a point, or with stand-ins for the values that JAX is tracing."""

from typing import Any

import jax
import numpy as np

from jaxepi.arrays import Floats
from jaxepi.errors import InputError
from jaxepi.laplace.general.detection import PRODUCTS_PER_CALL, detect
from jaxepi.laplace.general.joint import Inputs
from jaxepi.laplace.general.kernels import Kernels
from jaxepi.laplace.solvers.base import Pattern
from jaxepi.laplace.solvers.structure import Structure

_LARGEST_DENSE_FALLBACK = 1000


def structure_near(kernels: Kernels, theta: Floats, u: Floats, inputs: Inputs) -> Structure | None:
    """None for a model without random effects."""
    if not len(u):
        return None
    # Where nothing is finite any pattern will do, since every evaluation is checked.
    diagonal = Pattern.of(len(u), np.arange(0), np.arange(0))
    return _adopt(kernels, _pattern_near(kernels, theta, u, inputs) or diagonal, inputs)


def widen(kernels: Kernels, old: Structure, theta: Floats, u: Floats, inputs: Inputs) -> Structure | None:
    """Add the entries that have appeared at this point. None if there are none."""
    pattern = old.pattern
    for jitters in (0.0,), (1.0, 0.01):
        pattern = pattern.union(_pattern_near(kernels, theta, u, inputs, jitters) or pattern)
    return _adopt(kernels, pattern, inputs) if len(pattern.rows) > len(old.rows) else None


def structure_while_tracing(kernels: Kernels, theta: Any, u: Any, inputs: Inputs) -> Structure | None:
    if not len(u):
        return None
    is_index = [known(array) is None and array.dtype.kind != "f" for array in inputs.arrays]
    patterns = [
        _pattern_near(kernels, *_stand_ins((theta, u, inputs), seed)) for seed in range(1 + any(is_index))
    ]
    first, last = patterns[0], patterns[-1]
    if first and last and _contains(first, last) and _contains(last, first):
        return _adopt(kernels, first.union(kernels.structure.pattern) if kernels.structure else first, inputs)
    # Traced indices decide the structure, or the model is not defined at the stand-ins.
    if len(u) <= _LARGEST_DENSE_FALLBACK:
        return Structure.of(Pattern.full(len(u)))
    if kernels.structure is None:
        raise InputError(
            "The structure of the random effects depends on values that JAX is tracing. Call marginal_nll "
            "once outside jit and vmap first, or close over the data instead of passing it as an argument."
        )
    return kernels.structure


def known(tree: Any) -> Any:
    """The values, which `jax.grad` alone does not hide, or None under `jit` or `vmap`."""

    def value(leaf: Any) -> Any:
        return np.asarray(jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf)

    try:
        return jax.tree.map(value, tree)
    except jax.errors.TracerArrayConversionError:
        return None


def _stand_ins(tree: Any, seed: int) -> Any:
    random = np.random.default_rng(seed)

    def stand_in(leaf: Any) -> Any:
        if (value := known(leaf)) is not None:
            return value
        if leaf.dtype.kind == "f":
            return np.asarray(random.uniform(0.3, 0.7, leaf.shape), leaf.dtype)
        # Mostly small, so that many are valid indices whatever they index.
        return np.asarray(np.floor((leaf.size + 2) ** random.random(leaf.shape)) - 1).astype(leaf.dtype)

    return jax.tree.map(stand_in, tree)


def _pattern_near(
    kernels: Kernels, theta: Floats, u: Floats, inputs: Inputs, jitters: tuple[float, ...] = (1.0, 0.01, 0.0)
) -> Pattern | None:
    """A start is often a special point, such as a correlation of zero, so look a little to one side."""
    random = np.random.default_rng(0)
    for jitter in jitters:
        near_theta = theta + jitter * 0.01 * (np.abs(theta) + 0.1) * random.uniform(-1, 1, theta.shape)
        point = near_theta, u + jitter * 0.1 * random.normal(size=u.shape), inputs
        products = kernels.multiply(*point, np.ones((PRODUCTS_PER_CALL, len(u))))
        if np.isfinite(np.asarray(products)).all():
            break
    else:
        return None
    return detect(lambda vectors: kernels.multiply(*point, vectors), len(u))


def _adopt(kernels: Kernels, pattern: Pattern, inputs: Inputs) -> Structure:
    """Keep the last structure if it covers this pattern, so that nothing is compiled again."""
    structure = kernels.structure
    if structure is None or not _contains(structure.pattern, pattern):
        data_size = max((len(array) for array in inputs.arrays if array.ndim), default=0)
        structure = kernels.structure = Structure.of(pattern, data_size=data_size)
    return structure


def _contains(outer: Pattern, inner: Pattern) -> bool:
    return len(outer.union(inner).rows) == len(outer.rows)
