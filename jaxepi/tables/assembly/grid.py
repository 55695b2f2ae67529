"""Lays the reports of all the files on one grid of places and days."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.arrays import Floats
from jaxepi.errors import InputError
from jaxepi.tables import limits
from jaxepi.tables.assembly import repeats, revisions
from jaxepi.tables.cells.dates import day_text
from jaxepi.tables.counts import STREAMS
from jaxepi.tables.meaning.reports import Column, Reports
from jaxepi.tables.places import identity
from jaxepi.tables.places.names import place_labels
from jaxepi.tables.settings import Settings

# A few dates this far from all the others have a mistyped year, which moves one by 365 days less the series.
_STRAY_DAYS = 300


@dataclass(frozen=True)
class Grid:
    """The values of each of `columns` are [place, day]. `aside` names the rows that are not places."""

    places: pd.DataFrame
    labels: list[str]
    aside: list[str]
    first_day: int
    columns: dict[str, Column]
    population: Floats | None


def lay_out(parts: Sequence[Reports], settings: Settings, notes: list[str]) -> Grid:
    parts, places, population = _on_common_places(parts, notes)
    labels, aside = place_labels(places), identity.not_places(places)
    first_day, days = _extent(parts, len(places))
    is_place = np.array([not name for name in aside])
    gridded = partial(
        _gridded,
        labels=labels,
        is_place=is_place,
        first_day=first_day,
        days=days,
        settings=settings,
        notes=notes,
    )
    if columns := _of_versions(parts, gridded, settings, notes):
        return Grid(places, labels, aside, first_day, columns, population)
    origins: dict[str, list[str]] = {}
    for part in parts:
        for stream, column in gridded(part).items():
            if stream in columns:
                earlier, names = columns[stream], f"{' or '.join(origins[stream])} and {part.sheet.name}"
                if "new" in (column.hint, earlier.hint) and column.hint != earlier.hint:
                    raise InputError(f"{names} mix totals and new counts of {stream}. Make them alike.")
                adding = settings.sum or part.line_list
                clash = np.argwhere((np.abs(column.values - earlier.values) > 0) & is_place[:, None])
                if len(clash) and not adding:
                    raise InputError(
                        f"{names} give different {stream} for {labels[clash[0, 0]]} on "
                        f"{day_text(first_day + clash[0, 1])}. Drop the duplicate, say what each file holds "
                        "with --holds, choose one sheet with --sheet, or add them up with --sum."
                    )
                both = adding & ~np.isnan(column.values + earlier.values)
                either = np.fmax(column.values, earlier.values)
                column = earlier._replace(
                    values=np.where(both, column.values + earlier.values, either),
                    changes=revisions.joined(earlier.changes, column.changes),
                )
            columns[stream] = column
            origins.setdefault(stream, []).append(part.sheet.name)
    if len({part.sheet.name for part in parts}) > 1:
        columns = {s: c._replace(name=f"{c.name} in {', '.join(origins[s])}") for s, c in columns.items()}
    return Grid(
        places, labels, aside, first_day, {s: columns[s] for s in STREAMS if s in columns}, population
    )


def _of_versions(
    parts: Sequence[Reports],
    gridded: Callable[[Reports], dict[str, Column]],
    settings: Settings,
    notes: list[str],
) -> dict[str, Column]:
    """The latest of dated files that cover the same days. Nothing if the files are not such."""
    days = revisions.version_days(parts, settings)
    if days is None:
        return {}
    versions: dict[str, revisions.Versions] = defaultdict(revisions.Versions)
    for at in np.argsort(days):
        for stream, column in gridded(replace(parts[at], known=None)).items():
            versions[stream].add(column, days[at])
    if not any(each.overlap for each in versions.values()):
        return {}
    notes.append(
        f"The files are versions of {day_text(min(days))} to {day_text(max(days))}: each replaces the "
        f"earlier ones."
    )
    return {stream: versions[stream].column() for stream in STREAMS if stream in versions}


def _on_common_places(
    parts: Sequence[Reports], notes: list[str]
) -> tuple[list[Reports], pd.DataFrame, Floats | None]:
    """The reports with their places numbered alike, those places, and their populations."""
    spellings, shared = identity.unite([part.places for part in parts], [part.sheet.name for part in parts])
    starts = np.cumsum([0, *(len(part.places) for part in parts)])[:-1]
    rows = [part.place + np.int32(start) for part, start in zip(parts, starts, strict=True)]
    same = identity.same_place(spellings, shared)
    codes = identity.shared_codes(spellings, same)
    if codes.any():
        # One code under two names is a change of spelling, unless both names report on the same day.
        reports = pd.concat(
            pd.DataFrame({"code": codes[row], "stream": stream, "day": part.day, "name": same[row]})[
                codes[row] > 0
            ]
            for part, row in zip(parts, rows, strict=True)
            for stream in part.streams
        ).drop_duplicates()
        apart = reports["code"][reports.duplicated(["code", "stream", "day"])]
        for code in np.setdiff1d(codes[codes > 0], apart):
            same[np.isin(same, same[codes == code])] = same[codes == code][0]
    weight = sum(np.bincount(row, minlength=len(spellings)) for row in rows)
    position, places = identity.representatives(spellings, same, np.asarray(weight))
    if len(places) < max(len(part.places) for part in parts):
        notes.append("Rows that spell one place's name or code in more than one way were taken together.")
    population = np.full(len(places), np.nan)
    for part, start in zip(parts, starts, strict=True):
        if part.population is not None:
            np.fmax.at(population, position[start : start + len(part.places)], part.population)
    parts = [replace(part, place=position[row]) for part, row in zip(parts, rows, strict=True)]
    return parts, places, None if np.isnan(population).all() else population


def _extent(parts: Sequence[Reports], places: int) -> tuple[int, int]:
    """The first day and the number of days, checked before anything of that size is made."""
    days = np.unique(np.concatenate([pd.unique(part.day) for part in parts])).astype(np.int64)
    size = int(days[-1] - days[0]) + 1
    if len(days) > 1:
        gaps = np.diff(days)
        cut = int(np.argmax(gaps)) + 1
        few = min(days[cut:], days[:cut], key=len)
        stray = len(few) <= max(2, len(days) / 20) < len(days) - len(few) and gaps.max() > max(
            _STRAY_DAYS, 20 * np.median(gaps)
        )
        if stray or size > limits.DAYS:
            part = next(part for part in parts if (part.day == few[0]).any())
            where = (
                part.sheet.name
                if part.timeline.across
                else part.sheet.at(part.row[np.argmax(part.day == few[0])])
            )
            span = f"{day_text(days[0])} to {day_text(days[-1])}"
            fix = (
                f"Is the year of {day_text(few[0])} mistyped ({where})? Correct or remove it. If it is "
                f"right, leave it out with --from, --through or --place."
            )
            limits.check(size, limits.DAYS, span, "days", fix)
            raise InputError(f"A date lies {gaps.max():,} days from all the others. {fix}")
    subject = f"A table of {places:,} places and {size:,} days"
    limits.check(places, limits.PLACES, subject, "places", "Split it.")
    limits.check(
        places * size, limits.PLACE_DAYS, subject, "place-days", "Split it, or keep a part with --where."
    )
    return int(days[0]), size


def _gridded(
    part: Reports,
    labels: list[str],
    is_place: NDArray[np.bool_],
    first_day: int,
    days: int,
    settings: Settings,
    notes: list[str],
) -> dict[str, Column]:
    size = len(labels) * days
    part, cells = revisions.settled(
        part, part.place * np.int64(days) + (part.day - first_day), settings, notes
    )
    rows_in_cell = np.bincount(cells, minlength=size)
    repeated = (rows_in_cell[cells] > 1) & is_place[part.place]
    if repeated.any() and not part.line_list:
        if not settings.sum:
            first = np.flatnonzero(repeated)[np.argmax(pd.Series(cells[repeated]).duplicated().to_numpy())]
            raise repeats.duplicate_error(part, cells, repeated, labels[part.place[first]])
        repeats.refuse_double_counting(part, cells)
        notes.append(
            f"Summed up to {rows_in_cell.max():,} rows for a place and day; a sum with a missing part is "
            "missing."
        )
        by_day = rows_in_cell.reshape(-1, days)
        if fewer := int(((by_day > 0) & (by_day < np.maximum.accumulate(by_day, axis=1))).sum()):
            notes.append(f"{fewer:,} sums have fewer rows than an earlier day's; absent rows add nothing.")
    unnamed = (part.places == "").all(axis=1).any() and rows_in_cell.reshape(-1, days)[~is_place].sum()
    if len(labels) > 1 and unnamed > len(cells) / 2:
        raise InputError(
            f"{part.sheet.name}: most rows name no place. If cells are merged, repeat the name on each row."
        )

    def spread(values: Floats) -> Floats:
        sums = np.asarray(np.bincount(cells, values, size), dtype=float)
        if not part.line_list:
            sums[rows_in_cell == 0] = np.nan
        return sums.reshape(-1, days)

    return {
        stream: column._replace(
            values=spread(column.values), beside=None if column.beside is None else spread(column.beside)
        )
        for stream, column in part.streams.items()
    }
