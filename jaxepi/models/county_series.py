"""Turns places' cumulative counts into the county model's rows, constants and starting values."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

LARGEST_FIRST_COUNT = 10  # Above this, a series starts mid-epidemic rather than from one case.
_SMOOTHING_DAYS = 7


class Outline(NamedTuple):
    """What each place's counts decide before any fitting."""

    first_day: NDArray[np.intp]
    days: NDArray[np.intp]  # From the first case to the last report; 0 without a case.
    most_cases: Floats
    mid_epidemic: NDArray[np.bool_]
    with_deaths: NDArray[np.bool_]
    x0: Floats
    d0: Floats
    p0: Floats


def outline(cases: Floats, deaths: Floats) -> Outline:
    """From totals [place, day], NaN where not reported."""
    places, day = np.arange(len(cases)), np.arange(cases.shape[1])
    first = np.argmax(cases > 0, axis=1)
    last = np.max(np.where(np.isnan(cases) & np.isnan(deaths), 0, day), axis=1)
    mid_epidemic = cases[places, first] > LARGEST_FIRST_COUNT
    first_cases = np.where(mid_epidemic, cases[places, first], 1.0)
    first_deaths = np.where(mid_epidemic, np.fmax(deaths[places, first], 1.0), 1.0)
    counted = (day >= first[:, None]) & (deaths >= 0)
    observed_days = counted.sum(axis=1)
    return Outline(
        first_day=first,
        days=np.where((cases > 0).any(axis=1), last - first + 1, 0),
        most_cases=np.fmax.reduce(cases, axis=1, initial=0.0),
        mid_epidemic=mid_epidemic,
        with_deaths=(counted & (deaths > first_deaths[:, None])).any(axis=1),
        x0=np.log(first_cases),
        d0=np.log(first_deaths),
        p0=(counted & (deaths == 0)).sum(axis=1) / np.where(observed_days, observed_days, np.nan),
    )


def rows_of(cases: Floats, deaths: Floats | None, first_day: NDArray[np.intp]) -> dict[str, Any]:
    """Each place's rows from its first case on. A total that has fallen to zero has no logarithm: it is missing."""
    day = np.arange(cases.shape[1])
    index = np.minimum(first_day[:, None] + day, day[-1])
    cases = np.take_along_axis(cases, index, axis=1)
    rows = {"later": np.broadcast_to(np.minimum(day, 1.0), cases.shape), "log_cases": _log_of_positive(cases)}
    if deaths is not None:
        deaths = np.take_along_axis(deaths, index, axis=1)
        rows |= {"log_deaths": _log_of_positive(deaths), "no_deaths": (deaths == 0).astype(float)}
    return rows


def first_effects(rows: dict[str, Any], places: Outline, recovery: float) -> dict[str, Floats]:
    """Rates read off the smoothed counts, from which Newton's method needs only a few steps."""
    x, rise = _smoothed(rows["log_cases"], places.x0, places.days)
    growth = np.expm1(rise) + recovery
    if "log_deaths" not in rows:
        return {"b": np.log(growth)}
    d, death_rise = _smoothed(rows["log_deaths"], places.d0, places.days)
    mu = np.minimum(np.expm1(death_rise) * np.exp(d - x), 0.05)
    return {"b": np.log(growth + mu), "m": np.log(mu)}


def _log_of_positive(counts: Floats) -> Floats:
    return np.log(np.where(counts > 0, counts, np.nan))


def _smoothed(log_counts: Floats, first: Floats, days: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """A rising curve from `first` near the counts, and its daily rise."""
    inside = np.arange(log_counts.shape[1]) < days[:, None]
    level = np.fmax.accumulate(np.fmax(np.where(inside, log_counts, np.nan), first[:, None]), axis=1)
    level[:, 0] = first
    rise = np.diff(level, axis=1, append=level[:, -1:])
    # Exponential smoothing both ways, in which days past the end have no weight.
    total, weight = rise.T.copy(), inside.T.astype(float)
    keep = 1 - 2 / _SMOOTHING_DAYS
    for order in (slice(None), slice(None, None, -1)):
        for array in (total[order], weight[order]):
            for day in range(1, len(array)):
                array[day] += keep * array[day - 1]
        total, weight = total * inside.T, weight * inside.T
    rise = np.maximum(total / np.maximum(weight, 1e-9), 1e-3).T
    return first[:, None] + np.cumsum(rise, axis=1) - rise, rise
