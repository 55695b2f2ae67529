"""Brings one series, a list of series or a padded array of them to one form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.arrays import Indices
from jaxepi.errors import InputError
from jaxepi.laplace.inputs.arrays import columns_of, is_numeric, is_table, leaf_names, own_array
from jaxepi.laplace.inputs.tracing import not_numbers


class Panel(NamedTuple):
    rows: Any  # Arrays [series, time, ...]
    lengths: Indices
    single: bool


def panel_of(data: Any, lengths: ArrayLike | None, what: str = "data") -> Panel:
    if isinstance(data, list) and lengths is None and not (data and np.isscalar(data[0])):
        return _padded([panel_of(series, None, what) for series in data], what)
    rows = as_arrays(data, what)
    leading = 1 if lengths is None else 2
    shapes = {column.shape[:leading] for column in jax.tree.leaves(rows)}
    if len(shapes) != 1 or len(shape := next(iter(shapes))) != leading:
        axes = "time on its first axis" if lengths is None else "the shape [series, time, ...]"
        raise InputError(
            f"Every array of the {what} must have {axes}, all of one length; found {sorted(shapes)}."
        )
    if 0 in shape:
        raise InputError(f"The {what} has no rows.")
    if lengths is None:
        return Panel(jax.tree.map(lambda column: column[None], rows), np.array(shape), True)
    lengths = np.asarray(lengths)
    if (
        lengths.shape != shape[:1]
        or (lengths != lengths.round()).any()
        or ((lengths < 1) | (lengths > shape[1])).any()
    ):
        raise InputError(
            f"`lengths` must hold {shape[0]} whole numbers from 1 to {shape[1]}, one for each series."
        )
    return Panel(rows, lengths.astype(int), False)


def as_arrays(data: Any, what: str = "data") -> Any:
    """NumPy arrays for leaves, from lists of numbers, data frames and the like too."""
    data = columns_of(data) if is_table(data) else data
    arrays = jax.tree.map(own_array, data, is_leaf=lambda node: isinstance(node, list))
    for name, array in zip(leaf_names(arrays), jax.tree.leaves(arrays), strict=True):
        if not is_numeric(array):
            raise InputError(
                f"The {what} must be numbers, with NaN where one is missing. "
                + not_numbers(name.replace("data", what, 1))
            )
    return arrays


def _padded(series: Sequence[Panel], what: str) -> Panel:
    if not series:
        raise InputError(f"The list of {what} holds no series.")
    lengths = np.concatenate([one.lengths for one in series])

    def pad(*columns: Any) -> Any:
        padded = np.zeros(
            (len(columns), lengths.max(), *columns[0].shape[2:]), np.result_type(*{c.dtype for c in columns})
        )
        for target, column in zip(padded, columns, strict=True):
            target[: column.shape[1]] = column[0]
        return padded

    try:
        return Panel(jax.tree.map(pad, *(one.rows for one in series)), lengths, False)
    except ValueError:
        raise InputError(
            f"Every series of the {what} must have the same columns, of the same shapes."
        ) from None
