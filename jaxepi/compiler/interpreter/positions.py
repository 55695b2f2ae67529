"""Which elements an indexing operation reads or writes."""

import math
from typing import Any

import numpy as np
from jax import lax

from jaxepi.arrays import Flags, Indices


def gathered(shape: tuple[int, ...], indices: Any, params: dict[str, Any]) -> tuple[Indices, Flags]:
    """The flat position behind each element of a gather's result, and whether its index was in range."""
    numbers = params["dimension_numbers"]
    batching = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    return _windows(
        shape,
        indices,
        params["slice_sizes"],
        numbers.start_index_map,
        dict(batching),
        numbers.collapsed_slice_dims,
        numbers.offset_dims,
    )


def scattered(
    shape: tuple[int, ...], indices: Any, updates: Any, params: dict[str, Any]
) -> tuple[Indices, Flags]:
    """The flat position that each of a scatter's updates goes to, and whether it is kept."""
    numbers = params["dimension_numbers"]
    batching = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    widths = (np.shape(updates)[axis] for axis in numbers.update_window_dims)
    sizes = [
        1 if axis in (*numbers.inserted_window_dims, *batching) else next(widths)
        for axis in range(len(shape))
    ]
    positions, inside = _windows(
        shape,
        indices,
        sizes,
        numbers.scatter_dims_to_operand_dims,
        batching,
        numbers.inserted_window_dims,
        numbers.update_window_dims,
    )
    return positions, inside | (params["mode"] == lax.GatherScatterMode.CLIP)


def window(shape: tuple[int, ...], starts: Any, sizes: Any) -> tuple[slice, ...]:
    """Of a dynamic slice, which is moved to lie within the array."""
    firsts = [min(max(int(start), 0), n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _windows(
    shape: tuple[int, ...],
    indices: Any,
    sizes: Any,
    indexed: Any,
    batching: dict[int, int],
    dropped: Any,
    places: Any,
) -> tuple[Indices, Flags]:
    """Windows of these `sizes` start at the `indices` along the `indexed` axes, and lie along `places`."""
    indices, strides = (
        np.asarray(indices, np.int64),
        [math.prod(shape[axis + 1 :]) for axis in range(len(shape))],
    )
    starts, inside = np.zeros(indices.shape[:-1], np.int64), np.ones(indices.shape[:-1], bool)
    for column, axis in enumerate(indexed):
        kept = np.clip(indices[..., column], 0, shape[axis] - sizes[axis])
        starts, inside = starts + kept * strides[axis], inside & (kept == indices[..., column])
    for axis, along in batching.items():
        starts = starts + strides[axis] * np.indices(starts.shape, sparse=True)[along]
    for axis in range(len(shape)):
        if axis not in dropped and axis not in batching:
            starts, inside = starts[..., None] + strides[axis] * np.arange(sizes[axis]), inside[..., None]
    starts, inside = (np.moveaxis(array, range(-len(places), 0), places) for array in (starts, inside))
    return starts, np.broadcast_to(inside, starts.shape)
