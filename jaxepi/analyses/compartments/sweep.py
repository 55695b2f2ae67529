"""The points of a sweep: a grid, or the rows of a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.entries import as_flag, as_number, as_table, as_whole, flattened
from jaxepi.errors import InputError
from jaxepi.tables import read_table

MOST_POINTS = 2_000_000
_RANGE = ("from", "to", "count", "log")


def sweep_points(sweep: Any) -> dict[str, NDArray[np.float64]]:
    if not isinstance(sweep, Mapping):
        return _rows(sweep)
    axes = {name: _axis(name, entry) for name, entry in flattened("sweep", sweep, _RANGE).items()}
    _check_size(math.prod(map(len, axes.values())) if axes else 0)
    return {
        name: grid.ravel()
        for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)
    }


def _rows(source: Any) -> dict[str, NDArray[np.float64]]:
    table = source if isinstance(source, pd.DataFrame) else read_table(source)
    _check_size(len(table) if table.size else 0)
    return {str(name): _axis(str(name), column.to_numpy()) for name, column in table.items()}


def _axis(name: str, entry: Any) -> NDArray[np.float64]:
    if isinstance(entry, np.ndarray) and entry.dtype.kind in "fiu":
        return entry.astype(float).ravel()
    if not isinstance(entry, Mapping):
        listed = entry if np.iterable(entry) and not isinstance(entry, str) else [entry]
        return np.array([as_number(name, value, finite=False) for value in listed])
    stated = as_table(f"sweep.{name}", entry, _RANGE)
    if "from" not in stated or "to" not in stated:
        raise InputError(f"The sweep of {name} needs a list of values or {{from = 0.2, to = 1, count = 41}}.")
    ends = [as_number(f"sweep.{name}.{end}", stated[end]) for end in ("from", "to")]
    count = as_whole(f"sweep.{name}.count", stated.get("count", 41), 2, MOST_POINTS)
    logarithmic = as_flag(f"sweep.{name}.log", stated.get("log", False))
    if logarithmic and min(ends) <= 0:
        raise InputError(f"The ends of the sweep of {name} must be above 0 where log is true.")
    return np.geomspace(ends[0], ends[1], count) if logarithmic else np.linspace(ends[0], ends[1], count)


def _check_size(points: int) -> None:
    if not 0 < points <= MOST_POINTS:
        raise InputError(f"The sweep has {points:,} points; it needs from 1 to {MOST_POINTS:,}.")
