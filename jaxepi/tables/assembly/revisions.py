"""Several reports of one place and day: a reporting triangle, a line list, or versions of a table.

The grid gets each count as it stands at last, and beside it the changes that led there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.arrays import Floats, Indices
from jaxepi.errors import InputError
from jaxepi.tables.assembly.repeats import group_numbers
from jaxepi.tables.cells.dates import NO_DAY, day_text
from jaxepi.tables.cells.vocabulary import names_versions
from jaxepi.tables.meaning.report_dates import day_in_name
from jaxepi.tables.meaning.reports import Changes, Column, Reports
from jaxepi.tables.settings import Settings

# What is left of a day's largest report in its last, and of each report in the next. Additions dwindle, while
# a version is seldom corrected far down.
_DWINDLED, _KEPT = 0.8, 0.93
_ENOUGH_DAYS = 5


def settled(
    part: Reports, cells: NDArray[np.int64], settings: Settings, notes: list[str]
) -> tuple[Reports, NDArray[np.int64]]:
    """One report for each group of a cell, and those cells."""
    if part.known is None:
        return part, cells
    known, name = part.known.days, part.sheet.header[part.known.column]
    if part.line_list:
        return _line_list(part, cells, known, name, notes), cells
    series = group_numbers(part, cells, known)
    order = np.lexsort((known, series))
    is_first = np.diff(series[order], prepend=-1) > 0
    if is_first.all() and settings.report_column is None:
        return part, cells
    if (known == NO_DAY).any():
        raise InputError(
            f"{part.sheet.at(part.row[np.argmax(known == NO_DAY)])}: '{name}' has no date of report."
        )
    starts = np.flatnonzero(is_first)
    lasts = order[np.r_[starts[1:], len(order)] - 1]
    how = settings.revisions or _added_or_replaced(part, name, order, starts)
    streams = {}
    for stream, column in part.streams.items():
        values = column.values[order]
        change, withdrawn = np.nan_to_num(values), np.isnan(values) * float(how == "replaced")
        if how == "added":
            has_any = np.logical_or.reduceat(~np.isnan(values), starts)
            column = Column(column.name, np.where(has_any, np.add.reduceat(change, starts), np.nan), "new")
        else:
            change, withdrawn = (each - np.roll(each, 1) * ~is_first for each in (change, withdrawn))
            beside = None if column.beside is None else column.beside[lasts]
            column = column._replace(values=column.values[lasts], beside=beside)
        # A report that changes nothing is dropped, but for one that tells the latest day of reports.
        matters = (
            is_first
            | (change != 0)
            | (withdrawn != 0)
            | (order == order[np.lexsort((part.day[order], known[order]))[-1]])
        )
        rows = order[matters]
        changes = Changes(cells[rows], known[rows], change[matters], withdrawn[matters], how == "added")
        streams[stream] = column._replace(changes=changes)
    meaning = "adds to the earlier ones" if how == "added" else "replaces the earlier ones"
    other = "replaced" if how == "added" else "added"
    notes.append(
        f"Reports are dated by '{name}', up to {day_text(int(known.max()))}. Each {meaning}"
        f"{f' (--revisions {other} overrules)' * (not settings.revisions)}."
    )
    return replace(
        part, row=part.row[lasts], place=part.place[lasts], day=part.day[lasts], streams=streams
    ), cells[lasts]


def _line_list(
    part: Reports, cells: NDArray[np.int64], known: Indices, name: str, notes: list[str]
) -> Reports:
    is_blank = known == NO_DAY
    if is_blank.all():
        return part
    notes.append(f"Reports are dated by '{name}', up to {day_text(int(known.max()))}.")
    if is_blank.any():
        usual = int(np.median((known - part.day)[~is_blank]))
        known = np.where(is_blank, np.minimum(part.day + usual, known.max()), known)
        notes.append(
            f"{is_blank.sum():,} row(s) have no '{name}', and are given the median delay of {usual} days."
        )
    streams = {
        stream: column._replace(
            changes=Changes(cells, known, np.nan_to_num(column.values), np.zeros(len(cells)), True)
        )
        for stream, column in part.streams.items()
    }
    return replace(part, streams=streams)


def _added_or_replaced(part: Reports, name: str, order: Indices, starts: Indices) -> str:
    column = next(iter(part.streams.values()))
    values, ends = np.nan_to_num(column.values[order]), np.r_[starts[1:], len(order)]
    largest = np.maximum.reduceat(values, starts)
    is_telling = (ends - starts > 1) & (largest > 1)
    kept: Floats = values[ends - 1][is_telling].sum() / max(largest[is_telling].sum(), 1)
    follows = ~np.isin(np.arange(1, len(values)), starts)
    kept = min(kept, np.minimum(values[:-1], values[1:])[follows].sum() / max(values[:-1][follows].sum(), 1))
    is_enough = is_telling.sum() >= _ENOUGH_DAYS
    if names_versions(name) or column.hint == "cumulative":
        if kept > _DWINDLED / 4 or not is_enough:
            return "replaced"
    elif len(starts) == len(order) or (is_enough and kept < _DWINDLED):
        return "added"
    elif is_enough and kept > _KEPT:
        return "replaced"
    raise InputError(
        f"{part.sheet.name} has several reports of one day, told apart by '{name}'. Say --revisions added if "
        "each holds only what was new, or --revisions replaced if each holds the day's whole count so far."
    )


def version_days(parts: Sequence[Reports], settings: Settings) -> list[int] | None:
    """The date of each file, if they are all dated and could be versions of one table."""
    if settings.revisions != "replaced" and (
        settings.sum or settings.revisions or any(part.line_list for part in parts)
    ):
        return None
    days = [
        int(part.known.days[0])
        if part.known and np.ptp(part.known.days) == 0
        else day_in_name(part.sheet.name)
        for part in parts
    ]
    dated_streams = [(day, stream) for day, part in zip(days, parts, strict=True) for stream in part.streams]
    are_distinct = (
        len(set(dated_streams)) == len(dated_streams) > len({stream for _, stream in dated_streams})
    )
    return days if are_distinct and NO_DAY not in days else None


class Versions:
    """One stream of files that are given from the earliest on."""

    def __init__(self) -> None:
        self.latest: Column | None = None
        self.changes: list[tuple[Indices, Indices, Floats]] = []
        self.overlap = False

    def add(self, column: Column, day: int) -> None:
        before = np.full(column.values.shape, np.nan) if self.latest is None else self.latest.values
        is_given = ~np.isnan(column.values)
        self.overlap |= bool((is_given & ~np.isnan(before)).any())
        cells = np.flatnonzero(is_given & (column.values != before))
        self.changes.append(
            (cells, np.full(len(cells), day), column.values.flat[cells] - np.nan_to_num(before.flat[cells]))
        )
        self.latest = column._replace(values=np.where(is_given, column.values, before))

    def column(self) -> Column:
        assert self.latest is not None
        cells, known, change = map(np.concatenate, zip(*self.changes, strict=True))
        return self.latest._replace(changes=Changes(cells, known, change, np.zeros(len(cells)), False))


def joined(first: Changes | None, second: Changes | None) -> Changes | None:
    if first is None or second is None:
        return None
    return Changes._make([*map(np.concatenate, zip(first[:4], second[:4], strict=True)), first.are_added])


def standings(changes: Changes) -> tuple[Indices, Indices, Floats]:
    """Each cell, day of report and value from then on, in the order of the reports."""
    table = pd.DataFrame(dict(zip(changes._fields[:4], changes, strict=False)))
    table = table.groupby(["known", "cell"]).sum().groupby("cell").cumsum().reset_index()
    return (
        table["cell"].to_numpy(),
        table["known"].to_numpy(),
        table["change"].where(table["withdrawn"] == 0).to_numpy(),
    )
