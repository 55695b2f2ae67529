"""Small symmetric matrices. Only upper triangles are kept, so unrolled code computes each entry once."""

import math

import jax.numpy as jnp
from jax import Array

_LARGEST_UNROLLED = 8


def pack(matrix: Array) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(matrix[row, row:] for row in range(len(matrix)))])


def unpack(packed: Array) -> Array:
    size = math.isqrt(2 * len(packed))
    rows, start = [], 0
    for row in range(size):
        rows.append(jnp.pad(packed[start : start + size - row], (row, 0)))
        start += size - row
    return mirror(jnp.stack(rows)) if size else jnp.zeros((0, 0))


def mirror(matrix: Array) -> Array:
    return jnp.where(jnp.tri(len(matrix), dtype=bool), matrix.T, matrix)


def invert(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse, the log determinant, and whether the matrix is positive definite."""
    size = len(matrix)
    if size > _LARGEST_UNROLLED:
        pivots = jnp.diagonal(jnp.linalg.cholesky(matrix))
        return jnp.linalg.inv(matrix), 2 * jnp.sum(jnp.log(pivots)), jnp.all(pivots > 0)
    # Goodnight's sweep operator, which ends at minus the inverse.
    determinant, definite = jnp.ones(()), jnp.array(True)
    for k in range(size):
        pivot, here = matrix[k, k], jnp.arange(size) == k
        determinant, definite = determinant * pivot, definite & (pivot > 0)
        ratio = jnp.where(here, -1.0, matrix[k]) / pivot
        swept = matrix - jnp.outer(matrix[k], ratio)
        matrix = mirror(
            jnp.where(here[:, None], ratio[None, :], jnp.where(here[None, :], ratio[:, None], swept))
        )
    return -matrix, jnp.log(determinant), definite
