"""Reports that cover several days, and days that no report covers. Arrays are [place, day]."""

import numpy as np
from numpy.typing import NDArray

from jaxepi.arrays import Columns, Floats, previous_day


def next_day(marked: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The earliest marked day from each day on; the number of days if there is none."""
    return marked.shape[1] - 1 - previous_day(marked[:, ::-1])[:, ::-1]


def trailing_sum(values: NDArray, days: int | NDArray) -> Floats:
    """The sum over the `days` (one number, or one a cell) that end on each day."""
    running = np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1, dtype=float)
    first = np.maximum(np.arange(1, values.shape[1] + 1) - days, 0)
    return running[:, 1:] - np.take_along_axis(running, np.broadcast_to(first, values.shape), axis=1)


def centred_mean(values: Floats, days: int) -> Floats:
    """The mean of the known values in an odd number of days about each day; NaN if there are none."""
    padded = np.pad(values, ((0, 0), (0, days // 2)), constant_values=np.nan)
    known = trailing_sum(~np.isnan(padded), days)
    total = np.maximum(trailing_sum(np.nan_to_num(padded), days), 0.0)
    return (total / np.where(known > 0, known, np.nan))[:, days // 2 :]


def spread_reports(new: Floats, span: NDArray, shape: Floats | None = None) -> Floats:
    """Each report shared among its days, evenly or in proportion to `shape`; NaN where none covers."""
    daily = new.copy()
    rows = np.flatnonzero((span > 1).any(axis=1))
    new, span = new[rows], span[rows]
    days = np.arange(new.shape[1])
    report = np.minimum(next_day(span > 0), days[-1])
    covered = report - np.take_along_axis(span, report, axis=1) < days
    weights = np.ones_like(new) if shape is None else shape[rows]
    rate = new / trailing_sum(weights, np.maximum(span, 1))
    daily[rows] = np.where(covered, np.take_along_axis(rate, report, axis=1) * weights, np.nan)
    return daily


def fill_missing(daily: Floats) -> Floats:
    """Stand-ins for missing days, to carry infectiousness across them: zero before the first report,
    then a line between the mean counts on either side, and level after the last."""
    filled = np.nan_to_num(daily)
    missing = np.isnan(daily)
    rows = np.flatnonzero((missing[:, 1:] & ~missing[:, :-1]).any(axis=1))
    missing, level = missing[rows], centred_mean(daily[rows], 7)
    left, right = previous_day(~missing), next_day(~missing)
    row, day = np.nonzero(missing & (left >= 0))
    left, right = left[row, day], right[row, day]
    right = np.where(right < daily.shape[1], right, left)
    share = (day - left) / np.maximum(right - left, 1)
    filled[rows[row], day] = level[row, left] + share * (level[row, right] - level[row, left])
    return filled


def scored_reports(new: Floats, span: NDArray, exposure: Floats, squares: Floats, **more: Floats) -> Columns:
    """Each report on the middle one of its days, with their summed `exposure` (and sum of its squares)."""
    place, day = np.nonzero(~np.isnan(new) & (exposure > 0))
    middle = (place, (day - span[place, day] // 2).clip(0))
    rows = {"count": np.full(new.shape, np.nan), "exposure": np.ones(new.shape), "days": np.ones(new.shape)}
    rows["count"][middle], rows["exposure"][middle] = new[place, day], exposure[place, day]
    # A sum of days is less overdispersed than one day: this many times the size.
    effective = exposure[place, day] ** 2 / np.maximum(squares[place, day], 1e-300)
    rows["days"][middle] = effective.clip(1, span[place, day])
    for name, values in more.items():
        rows[name] = np.zeros(new.shape)
        rows[name][middle] = values[place, day]
    return rows
