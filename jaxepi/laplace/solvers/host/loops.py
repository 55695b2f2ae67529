"""The arithmetic of panels that are too small for LAPACK. The first six arguments are a `panels.Layout`."""

from math import sqrt

from jaxepi.arrays import Floats, Indices
from jaxepi.compiler import Routine


@Routine
def factorise(
    firsts: Indices,
    offsets: Indices,
    boundary_starts: Indices,
    update_starts: Indices,
    boundaries: Indices,
    updates: Indices,
    store: Floats,
    first: int,
    end: int,
) -> int:
    """0 unless the pivots are positive."""
    for panel in range(first, end):
        width, below = firsts[panel + 1] - firsts[panel], boundary_starts[panel + 1] - boundary_starts[panel]
        corner, at = offsets[panel], update_starts[panel]
        for i in range(width + below):
            row, known = corner + i * width, width
            if i < width:
                known = i + 1
            for j in range(known):
                other = corner + j * width
                rest = store[row + j]
                for k in range(j):
                    rest -= store[row + k] * store[other + k]
                if j < i:
                    store[row + j] = rest / store[other + j]
                elif rest > 0.0:
                    store[row + j] = sqrt(rest)
                else:
                    return 0
            for j in range(width, i + 1):
                other, rest = corner + j * width, 0.0
                for k in range(width):
                    rest += store[row + k] * store[other + k]
                store[updates[at]] -= rest
                at += 1
    return 1


@Routine
def invert(
    firsts: Indices,
    offsets: Indices,
    boundary_starts: Indices,
    update_starts: Indices,
    boundaries: Indices,
    updates: Indices,
    store: Floats,
    inverse: Floats,
    square: Floats,
    first: int,
    end: int,
) -> int:
    """Takahashi's recursion, from the last panel back. `square` holds the inverse on a panel's rows."""
    for panel in range(end - 1, first - 1, -1):
        width, corner, at = firsts[panel + 1] - firsts[panel], offsets[panel], update_starts[panel]
        height = width + boundary_starts[panel + 1] - boundary_starts[panel]
        for i in range(width, height):
            for j in range(width, i + 1):
                square[i * height + j], square[j * height + i] = inverse[updates[at]], inverse[updates[at]]
                at += 1
        for j in range(width - 1, -1, -1):
            scale = 1.0 / store[corner + j * width + j]
            for i in range(height - 1, j - 1, -1):
                rest = 0.0
                if i == j:
                    rest = scale
                for k in range(j + 1, height):
                    rest -= square[i * height + k] * store[corner + k * width + j]
                rest *= scale
                square[i * height + j], square[j * height + i], inverse[corner + i * width + j] = (
                    rest,
                    rest,
                    rest,
                )
    return 0


@Routine
def substitute(
    firsts: Indices,
    offsets: Indices,
    boundary_starts: Indices,
    update_starts: Indices,
    boundaries: Indices,
    updates: Indices,
    store: Floats,
    vectors: Floats,
    count: int,
    forwards: int,
) -> int:
    """Solves with the factor, if `forwards`, and then with its transpose, for `count` vectors end to end."""
    panels = len(firsts) - 1
    for vector in range(count):
        start = vector * firsts[panels]
        for panel in range(panels * forwards):
            width, own, row = firsts[panel + 1] - firsts[panel], start + firsts[panel], offsets[panel]
            for i in range(width):
                rest = vectors[own + i]
                for k in range(i):
                    rest -= store[row + k] * vectors[own + k]
                vectors[own + i], row = rest / store[row + i], row + width
            for at in range(boundary_starts[panel], boundary_starts[panel + 1]):
                rest = 0.0
                for k in range(width):
                    rest += store[row + k] * vectors[own + k]
                vectors[start + boundaries[at]] -= rest
                row += width
        for panel in range(panels - 1, -1, -1):
            width, own, row = firsts[panel + 1] - firsts[panel], start + firsts[panel], offsets[panel + 1]
            for at in range(boundary_starts[panel + 1] - 1, boundary_starts[panel] - 1, -1):
                rest, row = vectors[start + boundaries[at]], row - width
                for k in range(width):
                    vectors[own + k] -= store[row + k] * rest
            for i in range(width - 1, -1, -1):
                row -= width
                rest = vectors[own + i] / store[row + i]
                vectors[own + i] = rest
                for k in range(i):
                    vectors[own + k] -= store[row + k] * rest
    return 0


@Routine
def exchange(updates: Indices, store: Floats, square: Floats, size: int, subtracts: int) -> int:
    """Subtracts the lower triangle of `square` from its places in the store, or else fills it from them."""
    for i in range(size):
        at = i * (i + 1) >> 1
        if subtracts > 0:
            for j in range(i + 1):
                store[updates[at + j]] -= square[i * size + j]
        else:
            for j in range(i + 1):
                square[i * size + j] = store[updates[at + j]]
    return 0
