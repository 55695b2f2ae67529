"""Finds when each row became known: from a column of report dates or delays, or from the file's name."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.tables.cells.dates import NO_DAY, day_number
from jaxepi.tables.cells.numbers import holds_numbers, read_numbers
from jaxepi.tables.cells.sheet import Sheet
from jaxepi.tables.cells.vocabulary import fold, names_report_dates, names_versions, words
from jaxepi.tables.meaning.timeline import Timeline, column_days, holds_dates
from jaxepi.tables.settings import Settings

_DELAY = r"(report(ing)? )?delay( in)?( days| weeks)?"
_UNFINISHED = r"(is |in )?(reporting delay( period)?|provisional|preliminary|incomplete)"
_DATED_NAME = re.compile(r"(?<!\d)(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)[^/\\]*$")


class ReportDates(NamedTuple):
    """`days` has an entry for each row, NO_DAY where it is blank."""

    column: int
    days: NDArray[np.integer]


def find_report_dates(
    sheet: Sheet, timeline: Timeline, settings: Settings, taken: Collection[int]
) -> ReportDates | None:
    if settings.report_column is not None:
        column = sheet.find(settings.report_column)
        if column in timeline.columns:
            raise InputError(
                f"'{sheet.header[column]}' cannot date both the counts and their reports. Name the column "
                "of onsets, tests or admissions with --date-column."
            )
        return _read(sheet, column, timeline, settings)
    free = [(column, name) for column, name in enumerate(sheet.header) if column not in taken]
    dated = [column for column, name in free if names_report_dates(name) and holds_dates(sheet, column)]
    found = [column for column in dated if names_versions(sheet.header[column])] or dated
    found = found or [column for column, name in free if re.fullmatch(_DELAY, fold(name))]
    try:
        return _read(sheet, found[0], timeline, settings) if len(found) == 1 else None
    except InputError:  # Nobody asked for this column.
        return None


def _read(sheet: Sheet, column: int, timeline: Timeline, settings: Settings) -> ReportDates:
    name = sheet.header[column]
    if holds_dates(sheet, column):
        return ReportDates(column, column_days(sheet, column, settings).days)
    if not holds_numbers(sheet, column):
        raise InputError(f"{sheet.name}: '{name}' holds neither dates of reports nor delays.")
    delays, is_dated = read_numbers(sheet, [column], settings).values, timeline.days != NO_DAY
    steps = np.diff(np.unique(timeline.days[is_dated]))
    is_weekly = timeline.weekly or (len(steps) > 0 and not (steps % 7).any())
    unit = 7 if "weeks" in words(name) or (is_weekly and "days" not in words(name)) else 1
    days = np.where(is_dated & (np.abs(delays) < 10_000), timeline.days + unit * delays, NO_DAY)
    return ReportDates(column, days.astype(np.int32))


def day_in_name(name: str) -> int:
    """The date in a file name such as cases_2025-03-01.csv, or NO_DAY."""
    found = _DATED_NAME.search(name)
    return day_number(*map(int, found.groups())) if found else NO_DAY


def first_unfinished_day(sheet: Sheet, days: NDArray[np.integer]) -> int | None:
    """Where a column marks the last days as still filling in."""
    for column, name in enumerate(sheet.header):
        if re.fullmatch(_UNFINISHED, fold(name)):
            codes, texts = sheet.texts(column)
            is_marked = np.array([fold(text) in ("true", "yes", "y", "1") for text in texts])[codes]
            if not is_marked.all() and days[~is_marked].max() < days.max():
                return int(days[~is_marked].max()) + 1
    return None
