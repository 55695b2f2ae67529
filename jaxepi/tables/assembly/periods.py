"""Gives the numbers on the grid their meaning: totals or new counts, daily or weekly."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.arrays import Floats, previous_day
from jaxepi.errors import InputError
from jaxepi.tables.assembly.grid import Grid
from jaxepi.tables.assembly.kinds import Evidence, decide_kinds
from jaxepi.tables.assembly.months import are_months, by_month
from jaxepi.tables.assembly.revisions import standings
from jaxepi.tables.cells.dates import day_text
from jaxepi.tables.cells.vocabulary import fold
from jaxepi.tables.counts import Counts, History, Stream
from jaxepi.tables.meaning.reports import Column, Reports
from jaxepi.tables.settings import Settings

_WEEK = 7
_MISSING_CODES = (-99, -999, -9999, -99999, -999999)  # As SPSS and SAS users write a missing value.


def interpret(
    grid: Grid, parts: Sequence[Reports], settings: Settings, notes: list[str]
) -> tuple[Counts, list[str]]:
    """The counts of every row of the grid, and a line on each stream."""
    columns = {}
    for stream, column in grid.columns.items():
        if np.isnan(column.values).all():
            notes.append(f"There are no {stream}: {column.name} is empty.")
        else:
            columns[stream] = _without_missing_codes(stream, column, notes)
    if not columns.keys() & {"cases", "deaths"}:
        raise InputError(
            f"{parts[0].sheet.name} has no counts of cases or deaths: their cells are empty or absent."
        )
    is_place = np.array([not name for name in grid.aside])
    judged = is_place if is_place.any() else ~is_place
    is_slow = not any(1 in np.diff(np.unique(part.day)) for part in parts)
    are_added = any(column.changes and column.changes.are_added for column in columns.values())
    if settings.counts and not are_added and not any(part.line_list for part in parts):
        kinds = dict.fromkeys(columns, settings.counts)
    else:
        kinds = decide_kinds(
            {s: Evidence.of(c.name, c.hint, c.values[judged], is_slow) for s, c in columns.items()}
        )
    if are_months(parts, kinds, settings):
        return by_month(grid, columns, kinds), [
            _meaning(stream, column, kinds[stream], settings) for stream, column in columns.items()
        ]
    period, shift = _period(columns, parts, kinds, settings, notes)
    streams, lines = {}, []
    for stream, column in columns.items():
        # The axis starts on the first day of the first week, so that every span lies on it.
        padded = partial(np.pad, pad_width=((0, 0), (period - 1, 0)), constant_values=np.nan)
        values, beside = padded(column.values), None if column.beside is None else padded(column.beside)
        if kinds[stream] == "total":
            streams[stream] = _from_totals(stream, values, beside, period, notes)
        else:
            streams[stream] = _from_new(stream, values, period, settings.gaps, notes)
        if column.changes is not None:
            cell, known, value = standings(column.changes)
            place, day = np.divmod(cell, column.values.shape[1])
            latest = np.maximum.accumulate(day)[np.searchsorted(known, known, "right") - 1]
            known = known - (grid.first_day + shift - (period - 1))
            history = History(
                place,
                day + period - 1,
                known,
                value,
                latest + period - 1,
                kinds[stream] == "total",
                column.changes.are_added,
            )
            streams[stream] = replace(streams[stream], history=history)
        lines.append(_meaning(stream, column, kinds[stream], settings))
        if (np.abs(values - np.round(values)) > 1e-9).any():
            notes.append(
                f"Some {stream} are not whole numbers: check that they are counts, not rates or averages."
            )
    first = np.datetime64(grid.first_day + shift - (period - 1), "D")
    dates = pd.date_range(str(first), periods=next(iter(streams.values())).total.shape[1])
    cases, deaths, imported = (streams.get(stream) for stream in ("cases", "deaths", "imported"))
    counts = Counts(grid.places, grid.labels, dates, cases, deaths, imported, grid.population, period)
    if marked := [part.first_unfinished_day for part in parts if part.first_unfinished_day is not None]:
        counts = replace(counts, unfinished_from=pd.Timestamp(day_text(min(marked) + shift)))
    return counts, lines


def _meaning(stream: str, column: Column, kind: str, settings: Settings) -> str:
    meaning, other = ("running totals (cumulative)", "new") if kind == "total" else ("new counts", "total")
    reason = f", judged by the values (--counts {other} overrules)" * (
        not settings.counts and column.hint is None
    )
    return f"{stream.capitalize()}: {column.name}, read as {meaning}{reason}."


def _without_missing_codes(stream: str, column: Column, notes: list[str]) -> Column:
    negative = column.values[column.values < 0]
    if len(negative) and np.isin(negative, _MISSING_CODES).all() and (len(negative) > 1 or negative[0] < -99):
        notes.append(f"{len(negative):,} {stream} of {negative[0]:.0f} were taken as missing.")
        return column._replace(values=np.where(column.values < 0, np.nan, column.values))
    return column


def _gaps(reported: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Days since the place's last report, on each report but its first; 0 elsewhere."""
    previous = previous_day(reported, before=True)
    return (np.arange(reported.shape[1], dtype=np.int32) - previous) * (reported & (previous >= 0))


def _period(
    columns: dict[str, Column],
    parts: Sequence[Reports],
    kinds: dict[str, str],
    settings: Settings,
    notes: list[str],
) -> tuple[int, int]:
    """The days in a period, and those from a report's written date to its period's end."""
    numbered = any(part.timeline.weekly for part in parts)
    steps = np.diff(np.unique(np.concatenate([pd.unique(part.day) for part in parts])))
    if any(part.line_list for part in parts):
        # Five gaps are all whole weeks by chance once in 17,000.
        weekly = numbered or (len(steps) > 4 and not (steps % _WEEK).any())
        for column in columns.values() if weekly else ():
            column.values[:, np.arange(column.values.shape[1]) % _WEEK > 0] = np.nan
    else:
        tally = np.bincount(_gaps(np.any([~np.isnan(c.values) for c in columns.values()], axis=0)).ravel())
        gaps = np.flatnonzero(tally[1:]) + 1
        titled = "week" in fold(" ".join(part.sheet.header[part.timeline.columns[0]] for part in parts))
        weekly = not (gaps % _WEEK).any() and (
            numbered or titled or _WEEK in gaps or steps.min(initial=_WEEK + 1) == _WEEK
        )
        if not weekly and len(gaps) and (usual := int(np.argmax(tally[1:])) + 1) > 1:
            notes.append(f"Reports are mostly {usual} days apart, but not always.")
        if (
            not weekly
            and len(gaps)
            and gaps[0] > 1
            and 1 not in steps
            and "new" in kinds.values()
            and not settings.gaps
        ):
            raise InputError(
                f"The new counts are at least {gaps[0]} days apart, so they are neither daily nor weekly. "
                "Say --gaps covered if each covers the days since the last, or --gaps missing if each is "
                "one day's."
            )
    if not weekly:
        return 1, 0
    starts = all(part.timeline.marks_start for part in parts)
    if not numbered:
        written = (
            "first day, and moved to its last" if starts else "last day (--dated-by start makes it the first)"
        )
        notes.append(f"Each date is taken as its week's {written}.")
    return _WEEK, (_WEEK - 1) * starts


def _from_totals(stream: str, total: Floats, beside: Floats | None, period: int, notes: list[str]) -> Stream:
    if negative := int((total < 0).sum()):
        notes.append(f"{negative:,} negative totals of {stream} were taken as missing.")
        total = np.where(total < 0, np.nan, total)
    found = Stream.from_totals(total, period)
    if beside is not None:
        rows, first = np.arange(len(total)), np.argmax(found.span > 0, axis=1)
        # Only the file's new count can say how much of a first total is that day's.
        given = (beside[rows, first] >= 0) & (beside[rows, first] <= total[rows, first])
        found.new[rows[given], first[given]] = beside[rows[given], first[given]]
        if differing := int((np.abs(found.new - beside) > 0.5).sum()):
            notes.append(
                f"The file's new {stream} differ from the change in its totals on {differing:,} days; the "
                "totals were used (--counts new takes the others)."
            )
    return found


def _from_new(stream: str, new: Floats, period: int, policy: str | None, notes: list[str]) -> Stream:
    reported = ~np.isnan(new)
    gaps = _gaps(reported)
    if policy == "zero":
        first = np.argmax(reported, axis=1)[:, None] if period > 1 else 0
        due = ((np.arange(new.shape[1]) - first) % period == 0) & reported.any(axis=1, keepdims=True)
        return Stream.from_new(np.where(due & ~reported, 0.0, new), period)
    if policy == "covered":
        return Stream.from_new(new, np.maximum(gaps, period))
    span = np.full(new.shape, period)
    if period == 1 and policy is None:
        # Many publishers went from daily to weekly reports in the same column.
        weekly = gaps == _WEEK
        around = np.pad(weekly, ((0, 0), (_WEEK, _WEEK)))
        weekly &= around[:, : -2 * _WEEK] | around[:, 2 * _WEEK :]
        if weekly.any():
            opening = around[:, 2 * _WEEK :] & reported & (gaps == 0) & (np.arange(new.shape[1]) >= _WEEK - 1)
            span[weekly | opening] = _WEEK
            notes.append(
                f"{(span == _WEEK).sum():,} reports of {stream} come a week apart and are taken to cover "
                "their week."
            )
        # Some write a row only when there is news. To fill in the days between would multiply their counts.
        reports, is_late = reported.sum(axis=1), gaps > span
        is_sparse = (reports > 3) & (is_late.sum(axis=1) > reports / 2) & ~(new == 0).any(axis=1)
        if is_sparse.any():
            span[is_sparse] = np.maximum(gaps, span)[is_sparse]
            notes.append(
                f"In {is_sparse.sum():,} place(s) most reports of {stream} follow a gap and none is 0, so "
                f"each "
                "is taken to cover the days since the last (--gaps missing or --gaps zero changes that)."
            )
    if missing := int(np.maximum(gaps - span, 0).sum()):
        notes.append(
            f"{missing:,} days between reports have no count of {stream}. They are missing, not zero "
            "(--gaps covered or --gaps zero changes that)."
        )
    return Stream.from_new(new, span)
