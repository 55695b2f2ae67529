"""A user's nll(params, data) as a function of two flat vectors: free parameters and random effects."""

import hashlib
import math
import pickle
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, unknown_name
from jaxepi.laplace.parameters import FIXED, Layout


class Inputs(NamedTuple):
    """The arrays that stay the same during a fit."""

    elements: Any  # of the parameters, for those that are fixed
    effect_elements: Any
    arrays: list[Any]  # of the data


@dataclass(frozen=True)
class EffectLayout:
    """Like `Layout`, but cheap for millions of elements: there are slots only if some are fixed or tied."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    slots: tuple[int, ...] | None = None

    def leaders(self) -> Any:
        if self.slots is None:
            return np.arange(sum(map(math.prod, self.shapes)))
        return Layout(self.names, self.shapes, self.slots).leaders

    def unpack(self, free: Any, elements: Any) -> dict[str, Any]:
        """In NumPy for NumPy arrays, and otherwise in JAX."""
        if self.slots is not None:
            slots = np.array(self.slots)
            concatenate = np.concatenate if isinstance(free, np.ndarray) else jnp.concatenate
            free = concatenate([elements, free])[
                np.where(slots == FIXED, np.r_[: len(slots)], len(slots) + slots)
            ]
        return Layout(self.names, self.shapes, ()).split(free)

    def label(self, slot: int) -> str:
        element = self.leaders()[slot]
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        which = int(np.searchsorted(ends, element, side="right"))
        shape = self.shapes[which]
        index = np.unravel_index(element - ends[which] + math.prod(shape), shape)
        return self.names[which] + (f"[{','.join(map(str, index))}]" if shape else "")


@dataclass(frozen=True)
class DataForm:
    """All of the data that is compiled in: its nesting, its shapes, and whatever is not a numeric array."""

    tree: Any
    identity: tuple[Hashable, ...]
    constants: dict[int, Any] = field(compare=False)

    def join(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [
            self.constants[i] if i in self.constants else next(remaining) for i in range(len(self.identity))
        ]
        return jax.tree.unflatten(self.tree, leaves)


def plain(data: Any) -> Any:
    """The data with tables as dicts of columns, and with columns and lists of numbers as arrays."""

    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list)
            and bool(node)
            and all(isinstance(x, Number) or is_numbers(x) for x in node)
        )

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.integer):
            return int(leaf)
        if hasattr(leaf, "columns"):
            return {name: convert(leaf[name]) for name in leaf.columns}
        if isinstance(leaf, jax.Array) or not (isinstance(leaf, float | list) or hasattr(leaf, "__array__")):
            return leaf
        try:
            array = np.asarray(leaf)
        except ValueError:  # A ragged list stays a list.
            return [convert(item) for item in leaf]
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, data, is_leaf=is_numbers)


def split_data(data: Any) -> tuple[DataForm, list[Any]]:
    """Python's integers are compiled in, so that they can give shapes, as are text and sparse matrices."""
    leaves, tree = jax.tree.flatten(plain(data))
    arrays, constants, identity = [], {}, []
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"):
            arrays.append(leaf)
            identity.append((leaf.shape, str(leaf.dtype)))
        else:
            constants[index] = leaf
            identity.append(_fingerprint(leaf))
    return DataForm(tree, tuple(identity), constants), arrays


def _fingerprint(constant: Any) -> Any:
    if callable(constant) and isinstance(constant, Hashable):
        return constant
    if hasattr(constant, "tocoo"):
        constant = constant.shape, constant.tocoo().coords, constant.tocoo().data
    try:
        return hashlib.sha256(pickle.dumps(constant)).digest()
    except (pickle.PicklingError, AttributeError, TypeError):
        return id(constant)


@dataclass(frozen=True)
class Joint:
    """Equal for two fits that can share compiled programs."""

    nll: Callable[[dict[str, Any], Any], Any] = field(compare=False)
    layout: Layout
    effects: EffectLayout
    form: DataForm

    def unpack(self, theta: Any, u: Any, inputs: Inputs) -> dict[str, Any]:
        return self.layout.unpack(theta, inputs.elements) | self.effects.unpack(u, inputs.effect_elements)

    def __call__(self, theta: Array, u: Array, inputs: Inputs) -> Array:
        params, data = self.unpack(theta, u, inputs), self.form.join(inputs.arrays)
        try:
            value = self.nll(params, data)
        except KeyError as error:
            names = [*params, *(data if isinstance(data, Mapping) else ())]
            if not error.args or error.args[0] in names:
                raise
            raise unknown_name("parameter or entry of the data", error.args[0], names) from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "JAX could not trace the nll. Use jax.numpy in place of numpy and math, jnp.where in "
                "place of `if` and masks, Python integers for sizes, and BCOO for sparse products. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        if not isinstance(value, jax.Array | np.ndarray | Number):
            raise InputError(f"The nll must return one number, not {type(value).__name__}.")
        if shape := getattr(value, "shape", ()):
            raise InputError(f"The nll must return one number, not an array of shape {shape}. Sum it.")
        return jnp.asarray(value, float)


def flatten(params: Mapping[str, Any]) -> Any:
    """The elements of all the arrays as one vector, in JAX only if some are being traced."""
    module: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(params)) else np
    return module.concatenate([np.zeros(0), *(module.asarray(x, float).ravel() for x in params.values())])
