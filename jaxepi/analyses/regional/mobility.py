"""A mobility table as flows for each six hours, or as shares of time for mixing."""

from typing import Any

import numpy as np
import pandas as pd

from jaxepi.analyses.regional.files import COUNT_NAMES, Files, Table
from jaxepi.analyses.regional.regions import Regions
from jaxepi.errors import InputError
from jaxepi.models.regional.draws import LARGEST_COUNT
from jaxepi.models.regional.routes import first_overdraft, routes_of, whereabouts
from jaxepi.models.regional.simulator import STEPS_PER_DAY
from jaxepi.tables.config.section import Section

MOST_FLOW_CELLS = 250_000_000
_ROLES = ("date", "time", "from", "to", "count")
_KEYS = ("file", "coupling", "market_share", "censored", "day_one", *(f"{role}_column" for role in _ROLES))
_HOURS = 24 // STEPS_PER_DAY
_MORNING, _EVENING = 1, 3
_CENSORED = r"<\s*\d+|NA|NaN|X|\*|\.+"


def read_mobility(
    config: Section, files: Files, regions: Regions, dates: pd.DatetimeIndex, horizon: int
) -> dict[str, Any]:
    """The setting's `pattern` for `horizon` days, with its `flows` and `routes`, or its `mixing`."""
    section, pattern = config.section("mobility", _KEYS), np.zeros(horizon, int)
    if not section.content or len(regions) == 1:
        return {"pattern": pattern}
    coupling, table = section.choice("coupling", ("mixing", "moving")), files.open(section)
    days, hours = table.days(dates[0]), _hours(table)
    origins, destinations, counts, rows = _trips(table, regions, files)

    listed = np.zeros(1, int) if days is None else np.unique(days[(days >= 0) & (days < len(dates))])
    if not len(listed):
        raise InputError(
            f"There is no flow in {table.name} from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}."
        )
    shape = (len(listed), STEPS_PER_DAY, len(regions), len(regions))
    if np.prod(shape) > MOST_FLOW_CELLS:
        raise InputError(
            f"{len(listed):,} days of flows between {len(regions):,} regions are past the limit of "
            f"{MOST_FLOW_CELLS:,} cells. Use fewer regions, or one table for every day."
        )
    day = np.zeros(len(rows), int) if days is None else days[rows]
    step = np.full(len(rows), _MORNING) if hours is None else hours[rows] // _HOURS
    kept = np.isin(day, listed) & (origins != destinations)
    cells = np.ravel_multi_index(
        (np.searchsorted(listed, day[kept]), step[kept], origins[kept], destinations[kept]), shape
    )
    totals = pd.Series(counts[kept]).groupby(cells).sum()
    flows = np.zeros(shape, np.int32)
    flows.flat[totals.index] = totals.round().clip(upper=LARGEST_COUNT)
    if hours is None:
        flows[:, _EVENING] = flows[:, _MORNING].swapaxes(1, 2)

    checked = pattern[: len(dates)] if days is None else np.arange(len(listed))
    if excess := first_overdraft(regions.population, flows, checked):
        date = dates[excess.day if days is None else listed[excess.day]]
        raise InputError(
            f"The flows in {table.name} take {excess.leaving:,} people out of {regions.label(excess.region)} "
            f"at {excess.step * _HOURS:02}:00 on {date:%Y-%m-%d}, when its population is {excess.present:,}. "
            "Check the counts, the trips home and market_share."
        )
    if days is not None:
        pattern = _nearest_listed(listed, horizon)
        if missing := len(dates) - len(listed):
            files.notes.append(
                f"{missing:,} days are not in {table.name}: each takes the nearest like weekday's flows."
            )
    if coupling == "moving":
        return {"pattern": pattern, "flows": flows, "routes": routes_of(regions.population, flows, pattern)}
    # Of a day that repeats, the second is typical: those who stay overnight are already away.
    shares = whereabouts(regions.population, flows, np.zeros(2, int) if days is None else checked)
    return {"pattern": pattern, "mixing": shares[-len(listed) :]}


def _hours(table: Table) -> np.ndarray | None:
    column = table.find("time", ("time", "hour"))
    if column is None:
        return None
    hours = pd.to_numeric(table.texts(column).str.extract(r"^(\d\d?)(?::\d\d){0,2}$")[0]).to_numpy(float)
    table.refuse(~(hours < 24), column, "an hour such as 6 or 18:00")
    return hours.astype(int)


def _trips(
    table: Table, regions: Regions, files: Files
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each flow's origin, destination, scaled count and row. A matrix has a column for each destination."""
    section, rows = table.section, np.arange(len(table.frame))
    left = table.frame.columns.drop(table.used)
    to = table.find("to", ("to", "destination"))
    is_matrix = to is None and len(left) == len(regions) + 1 and "count_column" not in section
    origin = table.need("from", ("from", "origin", *left[: int(is_matrix)]))
    origins = regions.rows(table.texts(origin), table.name)
    if is_matrix:
        columns = left.drop(origin)
        destinations = regions.rows(columns, table.name).repeat(len(rows))
        origins, rows = np.tile(origins, len(columns)), np.tile(rows, len(columns))
    else:
        destinations = regions.rows(table.texts(to or table.need("to")), table.name)
        columns = [table.need("count", COUNT_NAMES, or_only_number=True)]
    counts = np.concatenate([table.numbers(column, blank=_CENSORED) for column in columns])
    hidden, stand_in = np.isnan(counts) & (origins != destinations), section.number("censored", 10, 0)
    if hidden.any():
        files.notes.append(
            f"{hidden.sum():,} censored or empty flows in {table.name} are taken as {stand_in:g}."
        )
    return (
        origins,
        destinations,
        np.where(hidden, stand_in, counts) / section.number("market_share", 1, 0.001, 1),
        rows,
    )


def _nearest_listed(listed: np.ndarray, horizon: int) -> np.ndarray:
    """For each day the nearest listed one, on the same day of the week if there is any."""
    gaps = np.abs(np.arange(horizon)[:, None] - listed)
    return np.argmin(gaps + horizon * (gaps % 7 != 0), axis=1)
