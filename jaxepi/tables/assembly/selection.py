"""Narrows counts to the places and days that were asked for, and says what is left."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.tables.cells.dates import day_text, one_day
from jaxepi.tables.counts import MONTH, Counts
from jaxepi.tables.places.names import PlaceFinder

EXTENT_LINES = ("Places:", "Dates:")
_MOST_LISTED = 5
_ABOUT_EQUAL = 0.02  # A nation also has its territories, and counts that its states suppress.


def select(
    counts: Counts, since: Any, through: Any, names: Sequence[str], aside: Sequence[str] = ()
) -> tuple[Counts, list[str]]:
    """Rows that `aside` names are not places: they stay only if a name asks for nothing else."""
    is_place = np.array([not name for name in aside] or [True] * len(counts.labels))
    wanted, chosen, notes = np.full(len(is_place), not names), is_place & (not names), []
    for name, found in zip(names, map(PlaceFinder(counts.places).rows, names) if names else (), strict=True):
        rows = np.array(sorted(found))
        wanted[rows] = True
        rows = rows[is_place[rows]] if is_place[rows].any() else rows
        chosen[rows] = True
        if len(rows) > 1:
            notes.append(f"'{name}' stands for {len(rows):,} places.")
    last = (
        len(counts.dates)
        if through is None
        else int(counts.dates.searchsorted(pd.Timestamp(day_text(one_day(through, "--through"))), "right"))
    )
    reported = np.any([stream.span[:, :last] > 0 for stream in counts.streams.values()], axis=0)
    first = 0
    if since is not None:
        reported[:, : counts.dates.searchsorted(pd.Timestamp(day_text(one_day(since, "--from"))))] = False
        if not reported[chosen].any():
            raise InputError(
                f"The selection is empty: there are no reports from {since} "
                f"on{f', through {through}' * (through is not None)}."
            )
        opening = int(reported.any(axis=0).argmax())
        first = max(
            opening + 1 - (counts.dates[opening].day if counts.period_days == MONTH else counts.period_days),
            0,
        )
    if (
        through is not None
        and (pd.Timestamp(day_text(one_day(through, "--through"))) - counts.dates[-1]).days
        >= counts.period_days
    ):
        notes.append(
            f"--through {str(through)[:10]} is past the last report, on {counts.dates[-1]:%Y-%m-%d}."
        )
    active = reported.any(axis=1)
    if left := [aside[row] for row in np.flatnonzero(wanted & ~chosen & active).tolist()]:
        tally = Counter(re.sub(r"(?i)^(out of) .*", r"\1 ...", name) for name in left)
        listed = ", ".join(f"{name} ({count})" for name, count in tally.most_common(_MOST_LISTED))
        notes.append(f"Set aside as not places: {listed}{', ...' * (len(tally) > _MOST_LISTED)}.")
    rows = np.flatnonzero(chosen & active)
    if not len(rows):
        raise InputError(_nothing_left(counts, chosen, through))
    if silent := [counts.labels[row] for row in np.flatnonzero(chosen & ~active)]:
        notes.append(f"Left out {len(silent):,} place(s) with no report in these dates: {_some(silent)}.")
    days = slice(first, int(np.flatnonzero(reported.any(axis=0))[-1]) + 1)
    streams: dict[str, Any] = {name: stream.take(rows, days) for name, stream in counts.streams.items()}
    narrowed = replace(
        counts,
        places=counts.places.iloc[rows].reset_index(drop=True),
        labels=[counts.labels[row] for row in rows],
        dates=counts.dates[days],
        population=None if counts.population is None else counts.population[rows],
        **streams,
    )
    return narrowed, notes


def as_it_stood(counts: Counts, as_of: Any) -> Counts:
    day = one_day(as_of, "--as-of")
    histories = [stream.history for stream in counts.streams.values() if stream.history is not None]
    if not histories:
        raise InputError(
            "--as-of needs to know when each count was reported: name that column with --report-column, or "
            "give "
            "dated versions of the file. To stop at a date, use --through."
        )
    position = (pd.Timestamp(day_text(day)) - counts.dates[0]).days
    if position < (first := min(int(history.known[0]) for history in histories if len(history.known))):
        raise InputError(
            f"--as-of {day_text(day)} is before the first report, on {day_text(day + first - position)}."
        )
    streams: dict[str, Any] = {
        name: stream.as_of(position, counts.period_days) for name, stream in counts.streams.items()
    }
    return replace(counts, unfinished_from=None, **streams)


def extent_lines(counts: Counts) -> list[str]:
    reported = counts.dates[
        np.any([(stream.span > 0).any(axis=0) for stream in counts.streams.values()], axis=0)
    ]
    first, last = reported[0].date(), reported[-1].date()
    periods = round((last - first).days / min(counts.period_days, 365.25 / 12)) + 1
    pace, unit = {1: ("daily", "day"), 7: ("weekly", "week"), MONTH: ("monthly", "month")}[counts.period_days]
    places = f"{len(counts.labels):,}, by {', '.join(counts.places.columns)}: {_some(counts.labels, 3)}"
    return [
        f"Places: {'one series, with no place column' if counts.places.columns.empty else places}.",
        f"Dates: {first} to {last}, {pace} ({periods:,} {unit}{'s' * (periods > 1)}).",
    ]


def sum_of_others(counts: Counts) -> list[str]:
    """A line on a place, such as a nation among its states, whose counts are those of all the others."""
    new = next(iter(counts.streams.values())).new
    totals = np.nansum(new, axis=1)
    row = int(totals.argmax())
    if (
        len(totals) < 3
        or not 0.45 * totals.sum() < totals[row] < 0.55 * totals.sum()
        or np.count_nonzero(totals) < 3
    ):
        return []
    apart = np.nansum(np.abs(2 * new[row] - np.nansum(new, axis=0)))
    return [f"{counts.labels[row]} is the sum of the other places, so do not add it to them."] * bool(
        apart < _ABOUT_EQUAL * totals[row]
    )


def _some(labels: Sequence[str], most: int = _MOST_LISTED) -> str:
    return "; ".join(labels[:most]) + ("; and others" if len(labels) > most else "")


def _nothing_left(counts: Counts, chosen: np.ndarray, through: Any) -> str:
    if not chosen.any():
        return f"No places are left: {_some(counts.labels)} are not places. Ask for one by name with --place."
    reported = np.any([(stream.span[chosen] > 0).any(axis=0) for stream in counts.streams.values()], axis=0)
    if not reported.any():
        return "The selection is empty: those places have no counts."
    first = counts.dates[np.argmax(reported)].date()
    return f"The selection is empty: --through {str(through)[:10]} is before its first report, on {first}."
