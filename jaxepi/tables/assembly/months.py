"""Counts by month, each on its month's last day."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi.tables.assembly.grid import Grid
from jaxepi.tables.counts import MONTH, Counts, Stream
from jaxepi.tables.meaning.reports import Column, Reports
from jaxepi.tables.settings import Settings

_FEWEST_MONTHS = 4  # Fewer first days of months could be any days.


def are_months(parts: Sequence[Reports], kinds: Mapping[str, str], settings: Settings) -> bool:
    """Written as months, or new counts that are all dated on a month's first day, or all on its last."""
    if all(part.timeline.monthly for part in parts):
        return True
    if settings.gaps or "total" in kinds.values() or any(part.line_list for part in parts):
        return False
    days = pd.DatetimeIndex(
        np.unique(np.concatenate([pd.unique(part.day) for part in parts])).astype("datetime64[D]")
    )
    is_monthly = len(days) >= _FEWEST_MONTHS and np.diff(days).min() <= np.timedelta64(MONTH, "D")
    return bool(is_monthly and (days.is_month_start.all() or days.is_month_end.all()))


def by_month(grid: Grid, columns: Mapping[str, Column], kinds: Mapping[str, str]) -> Counts:
    written = pd.date_range(
        str(np.datetime64(grid.first_day, "D")), periods=next(iter(columns.values())).values.shape[1]
    )
    is_first = bool(written.is_month_start[0])
    days = np.flatnonzero(written.is_month_start if is_first else written.is_month_end)
    dates = pd.date_range(written[0].replace(day=1), written[-1] + pd.offsets.MonthEnd(0))
    streams = {}
    for name, column in columns.items():
        values = np.full((len(column.values), len(dates)), np.nan)
        values[:, dates.is_month_end] = column.values[:, days]
        found = Stream.from_totals(values) if kinds[name] == "total" else Stream.from_new(values)
        streams[name] = Stream(
            found.total, found.new, np.where(found.span == 1, dates.day, found.span).astype(np.int32)
        )
    cases, deaths, imported = (streams.get(name) for name in ("cases", "deaths", "imported"))
    return Counts(grid.places, grid.labels, dates, cases, deaths, imported, grid.population, MONTH)
