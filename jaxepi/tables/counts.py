"""Reported counts on a grid of places and days: what every analysis starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxepi.arrays import Flags, Floats, Indices, previous_day
from jaxepi.tables.files.sources import Input

STREAMS = ("cases", "deaths", "imported")
MONTH = 31  # The `period_days` of monthly counts.


@dataclass(frozen=True, eq=False)
class History:
    """Each report of a count, the earliest first: the cell of `place` and `day` had `value` from day `known`
    on.

    Days are positions among the dates. Values are running totals if `are_totals`, and NaN once withdrawn.
    Where reports `are_added` to each other, a day without any has a count of 0.
    """

    place: Indices
    day: Indices
    known: Indices
    value: Floats
    latest: Indices  # The latest day that had been reported by then.
    are_totals: bool
    are_added: bool

    def where(self, kept: Flags) -> "History":
        return replace(
            self,
            place=self.place[kept],
            day=self.day[kept],
            known=self.known[kept],
            value=self.value[kept],
            latest=self.latest[kept],
        )


@dataclass(frozen=True, eq=False)
class Stream:
    """One kind of count as [place, day] arrays, NaN where nothing was reported.

    `new` is the change since the last report, falls included; a place's first total counts as new. `span`
    is the number of days that a report covers, ending on its own day, and 0 where there is none.
    """

    total: Floats
    new: Floats
    span: NDArray[np.int32]
    history: History | None = None

    @classmethod
    def from_totals(cls, total: Floats, period_days: int = 1) -> "Stream":
        reported = ~np.isnan(total)
        previous = previous_day(reported, before=True)
        before = np.where(previous < 0, 0.0, np.take_along_axis(total, previous, axis=1))
        since = np.where(previous < 0, period_days, np.arange(total.shape[1], dtype=np.int32) - previous)
        return cls(total, total - before, (since * reported).astype(np.int32))

    @classmethod
    def from_new(cls, new: Floats, span: ArrayLike = 1) -> "Stream":
        reported = ~np.isnan(new)
        total = np.where(reported, np.nancumsum(new, axis=1), np.nan)
        return cls(total, new, np.where(reported, span, 0).astype(np.int32))

    def take(self, rows: NDArray[np.intp], days: slice) -> "Stream":
        """Some places, in their order, and a run of days. A report that reaches back before those is left
        out.
        """
        history, first = self.history, days.start or 0
        if history is not None:
            history = history.where(
                np.isin(history.place, rows) & (history.day >= first) & (history.day < days.stop)
            )
            moved = {name: getattr(history, name) - first for name in ("day", "known", "latest")}
            history = replace(history, place=np.searchsorted(rows, history.place), **moved)
        total, new, span = self.total[rows, days], self.new[rows, days], self.span[rows, days]
        if first:
            is_cut = span > np.arange(1, span.shape[1] + 1)
            total[is_cut], new[is_cut], span[is_cut] = np.nan, np.nan, 0
        return Stream(total, new, span, history)

    def as_of(self, day: int, period_days: int) -> "Stream":
        """The counts as they stood on a day. Without a history each was known on its own day."""
        is_past = np.arange(self.new.shape[1]) <= day
        if self.history is None:
            return Stream(
                np.where(is_past, self.total, np.nan),
                np.where(is_past, self.new, np.nan),
                self.span * is_past,
            )
        all_of, history = self.history, self.history.where(self.history.known <= day)
        values = (self.total if history.are_totals else self.new).copy()
        values[all_of.place, all_of.day] = np.where(
            history.are_added & (self.span[all_of.place, all_of.day] > 0), 0.0, np.nan
        )
        cells = np.ravel_multi_index((history.place, history.day), values.shape)[::-1]
        cells, latest = np.unique(cells, return_index=True)
        values.flat[cells] = history.value[::-1][latest]
        values[:, history.day.max(initial=-1) + 1 :] = np.nan
        if history.are_totals:
            return replace(Stream.from_totals(values, period_days), history=history)
        return replace(
            Stream.from_new(values, np.where(self.span > 0, self.span, period_days)), history=history
        )


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """What `jaxepi.read` understood.

    `places` has the input's identifying columns as text ("" where blank), a row for each place; `dates` has
    every day from the first to the last. Weekly counts (`period_days` 7) sit on the last day of their week,
    and monthly ones (31) on that of their month.
    """

    places: pd.DataFrame
    labels: list[str]
    dates: pd.DatetimeIndex
    cases: Stream | None = None
    deaths: Stream | None = None
    imported: Stream | None = None
    population: Floats | None = None
    period_days: int = 1
    summary: str = ""
    inputs: tuple[Input, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    unfinished_from: pd.Timestamp | None = None  # Where the input itself marks its last days so.

    def __repr__(self) -> str:
        return self.summary or f"Counts({len(self.places)} places, {len(self.dates)} days)"

    @property
    def streams(self) -> dict[str, Stream]:
        """Those of cases, deaths and imported that the input has."""
        return {name: stream for name in STREAMS if (stream := getattr(self, name)) is not None}

    def to_frame(self) -> pd.DataFrame:
        """A row for each place and period, from the place's first report to its last."""
        streams = self.streams
        span = np.maximum.reduce([stream.span for stream in streams.values()])
        keep = span > 0
        if self.period_days == 1:
            keep = np.maximum.accumulate(keep, axis=1) & np.maximum.accumulate(keep[:, ::-1], axis=1)[:, ::-1]
        absent = np.broadcast_to(np.nan, keep.shape)
        columns: dict[str, Any] = {
            f"{kind}_{name}": getattr(streams[name], kind) if name in streams else absent
            for kind in ("new", "total")
            for name in ("cases", "deaths")
        }
        if self.imported is not None:
            columns |= {"new_imported": self.imported.new, "total_imported": self.imported.total}
        columns["days_covered"] = span
        if self.population is not None:
            columns["population"] = np.broadcast_to(self.population[:, None], keep.shape)
        return daily_table(self, columns, keep)


def place_table(counts: Counts, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The identifying columns, then `columns`, each with a value for every place."""
    return pd.DataFrame({**counts.places.to_dict("series"), **columns}, index=counts.places.index)


def daily_table(
    counts: Counts, columns: Mapping[str, ArrayLike], keep: ArrayLike, shift_days: int = 0
) -> pd.DataFrame:
    """Identifying columns, the date plus `shift_days`, then `columns`, where `keep[place, day]`."""
    keep = np.asarray(keep, dtype=bool)
    rows, days = np.nonzero(keep)
    table: dict[str, Any] = {name: column.array.take(rows) for name, column in counts.places.items()}
    table["date"] = counts.dates.to_numpy()[days] + np.timedelta64(shift_days, "D")
    table.update({name: np.asarray(values)[keep] for name, values in columns.items()})
    return pd.DataFrame(table, copy=False)
