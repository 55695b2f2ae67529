"""Between the user's pytrees of states and effects and the kernels' flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Shape(NamedTuple):
    """A pytree's structure and its leaves' shapes."""

    structure: Any
    leaves: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Shape":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.leaves))

    def split(self, flat: Any) -> Any:
        """The pytree in an array [..., size]."""
        parts, start = [], 0
        for shape in self.leaves:
            stop = start + math.prod(shape)
            parts.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, parts)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, [f"shape {shape}" for shape in self.leaves]))


def flatten(tree: Any) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree))])
