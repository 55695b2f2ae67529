"""Finds the dates of a sheet: in a column, in columns of year and week or day, or along the header."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.tables.cells import dates
from jaxepi.tables.cells.dates import NO_DAY, Days
from jaxepi.tables.cells.numbers import is_missing, read_numbers
from jaxepi.tables.cells.sheet import NotCounts, Sheet, clean, distinct
from jaxepi.tables.cells.vocabulary import (
    fold,
    names_dates,
    names_periods,
    names_report_dates,
    names_versions,
    names_weeks,
    words,
)
from jaxepi.tables.settings import Settings

_PARTS = {
    "year": r"(mmwr|epi|iso|current mmwr)? ?(year|yr)|jahr|annee|ano|anno",
    "week": r"(mmwr|epi|iso)? ?(week|wk)( ?(number|num|no))?|woche|kw|semaine|semana|uke|se",
    "month": r"month|monat|mois|mes",
    "day": r"day|tag|dia",
}
_OF_MEASUREMENTS = {"to", "by", "per", "cases", "deaths", "count", "total", "value", "weekly", "tests"}
_DAY_NUMBERS = ("day", "days", "t", "time", "date")
_START_WORDS = {"start", "starting", "begin", "beginning", "commencing", "ini", "inicio", "debut", "beginn"}
_WEEK_HEADING = r"(?:(?:epi|mmwr|iso) ?)?(?:week|wk|w|se|sem|semana|semaine|kw|s) ?(\d\d?)"


class Timeline(NamedTuple):
    """`days` has an entry for each row, or if `across`, for each of `columns`."""

    columns: list[int]
    days: NDArray[np.int32]
    across: bool
    weekly: bool
    marks_start: bool
    monthly: bool = False


def find_timeline(sheet: Sheet, settings: Settings) -> Timeline:
    parts = {
        part: column
        for column, name in enumerate(sheet.header)
        for part, pattern in _PARTS.items()
        if re.fullmatch(pattern, fold(name))
    }
    named = None if settings.date_column is None else sheet.find(settings.date_column)
    if settings.day_one is not None or settings.year is not None:
        return _numbered_weeks(sheet, named, parts, settings) or _numbered_days(sheet, named, settings)
    across = [] if named is not None else _header_dates(sheet)
    column = named if named is not None or len(across) > 1 else _date_column(sheet)
    if column is not None and column in parts.values() and not holds_dates(sheet, column):
        column = None
    # A time stamp dates the file, and not its rows.
    is_of_file = (
        column is not None
        and named is None
        and (is_stamp(sheet.header[column]) or len(sheet.sample(column)) == 1)
    )
    if is_of_file and "year" in parts and parts.keys() & {"week", "month"}:
        column = None
    if column in across:
        raise NotCounts(f"{sheet.name} has no header: its first row holds a date. Add a row of column names.")
    if column is not None:
        columns, found = [column], column_days(sheet, column, settings)
    elif across:
        columns, found = across, _header_days(sheet, across, settings)
    elif {"year", "month", "day"} <= parts.keys():
        columns = [parts["year"], parts["month"], parts["day"]]
        found = _by_distinct(sheet, columns, _calendar_days)
    elif {"year", "week"} <= parts.keys():
        columns = [parts["year"], parts["week"]]
        context = " ".join(sheet.header)
        found = _by_distinct(sheet, columns, lambda pairs: dates.read_weeks(pairs, context, settings.weeks))
    elif {"year", "month"} <= parts.keys():
        columns = [parts["year"], parts["month"]]
        found = _months(sheet, columns)
    else:
        raise NotCounts(_no_dates(sheet, named))
    sheet.notes.extend(filter(None, [found.note]))
    starts = (
        settings.dated_by == "start"
        if settings.dated_by
        else bool(words(sheet.header[columns[0]]) & _START_WORDS)
    )
    return Timeline(
        columns,
        found.days,
        column is None and bool(across),
        found.weekly,
        starts and not found.weekly,
        found.monthly,
    )


def is_stamp(name: str) -> bool:
    return bool(re.search("updat|creat|as of|modif|check|extract|download", fold(name)))


def _week_headings(sheet: Sheet) -> dict[int, int]:
    found = {column: re.fullmatch(_WEEK_HEADING, fold(name)) for column, name in enumerate(sheet.header)}
    return {column: int(week[1]) for column, week in found.items() if week}


def _numbered_weeks(
    sheet: Sheet, named: int | None, parts: dict[str, int], settings: Settings
) -> Timeline | None:
    column, headings = parts.get("week") if named is None else named, _week_headings(sheet)
    has_days = (
        settings.year is None and named is None and any(fold(name) in _DAY_NUMBERS for name in sheet.header)
    )
    if len(headings) > 1 and named is None:
        columns, numbers = list(headings), list[int | None](headings.values())
    elif (
        column is not None
        and (settings.year is not None or names_weeks(sheet.header[column]))
        and not has_days
    ):
        values = read_numbers(sheet, [column], settings).values
        columns, numbers = (
            [column],
            [int(value) if value.is_integer() and abs(value) < 10_000 else None for value in values.tolist()],
        )
    elif settings.year is not None:
        raise NotCounts(
            f"--year is for numbered weeks, and {sheet.name} has none. Name their column with --date-column."
        )
    else:
        return None
    found = dates.read_week_numbers(numbers, sheet.header[columns[0]], settings)
    if len(columns) > 1 and (found.days == NO_DAY).any():
        raise InputError(
            f"{sheet.name}: there is no '{sheet.header[columns[np.argmax(found.days == NO_DAY)]]}' in "
            f"{settings.year}. Check --year and --week-system."
        )
    sheet.notes.extend(filter(None, [found.note]))
    return Timeline(columns, found.days, len(columns) > 1, True, False)


def _months(sheet: Sheet, columns: list[int]) -> Days:
    (years, year_texts), (months, month_texts) = map(sheet.texts, columns)
    pairs, rows = np.unique(np.c_[years, months], axis=0, return_inverse=True)
    texts = ((year_texts[year], month_texts[month]) for year, month in pairs)
    ends = [
        dates.month_end(f"{year}-{month:0>2}" if month.isdigit() else f"{month} {year}")
        for year, month in texts
    ]
    return Days(np.array(ends, np.int32)[rows.ravel()], monthly=True)


def column_days(sheet: Sheet, column: int, settings: Settings) -> Days:
    codes, stamps = distinct(sheet.columns[column])
    # A line list can have a different time on every row, but only so many days.
    bare = pc.replace_substring_regex(pc.utf8_trim_whitespace(stamps), dates.TIME_OF_DAY, "")
    day_codes, texts = distinct(pa.chunked_array([bare]))
    name = sheet.header[column]
    found = dates.read_days(list(map(clean, texts.to_pylist())), sheet.name, name, settings)
    return found._replace(days=found.days[day_codes][codes])


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether most cells are dates: by their look, or as serial numbers or weeks under a fitting name."""
    cells = [cell for cell in sheet.sample(column)[:60] if not is_missing(cell)]
    name = sheet.header[column]
    is_weekly = names_weeks(name)
    titled = (names_dates(name) or names_versions(name) or is_weekly or names_periods(name)) and not words(
        name
    ) & _OF_MEASUREMENTS
    if not titled and len(cells) < 3 and all(cell.isdigit() for cell in cells):
        return False
    pattern = dates.SERIAL + (
        r"|(19|20)\d\d([-_/ ]?\d\d|[-_/ ]\d)" if is_weekly or names_periods(name) else ""
    )
    found = sum(dates.has_date_form(cell) or bool(titled and re.fullmatch(pattern, cell)) for cell in cells)
    return 2 * found >= max(len(cells), 1)


def _date_column(sheet: Sheet) -> int | None:
    found = [column for column in range(min(len(sheet.header), 200)) if holds_dates(sheet, column)]
    preferences: list[Callable[[str, list[str]], object]] = [
        lambda name, cells: fold(name) == "date",
        lambda name, cells: len(cells) > 1,
        lambda name, cells: not is_stamp(name),
        lambda name, cells: any(map(dates.has_date_form, cells[:5])),
        lambda name, cells: words(name) & {"end", "ending"},
        lambda name, cells: not names_weeks(name) or (names_dates(name) and "week" not in fold(name)),
        lambda name, cells: not names_report_dates(name),
    ]
    if any(names_report_dates(sheet.header[column]) for column in found):
        preferences.insert(1, lambda name, cells: words(name) & {"reference", "onset"})
    for preferred in preferences:
        found = [column for column in found if preferred(sheet.header[column], sheet.sample(column))] or found
    if len(found) > 1:
        raise InputError(
            f"{sheet.name} has several columns of dates: {sheet.names(found)}. Name one with --date-column."
        )
    return found[0] if found else None


def _header_dates(sheet: Sheet) -> list[int]:
    found = [column for column, name in enumerate(sheet.header) if dates.has_date_form(name)]
    serials = [column for column, name in enumerate(sheet.header) if re.fullmatch(r"[2-6]\d{4}", name)]
    steps = {abs(step) for step in np.diff([int(sheet.header[column]) for column in serials])}
    # Codes of places can have five digits too, but they head columns beside a column of dates.
    return serials if not found and steps & {1, 7} and _date_column(sheet) is None else found


def _header_days(sheet: Sheet, columns: list[int], settings: Settings) -> Days:
    names = [sheet.header[column] for column in columns]
    found = dates.read_days(names, sheet.name, "", settings)
    days = dict(zip(columns, found.days, strict=True))
    for column in range(columns[0], len(sheet.header)):
        name = sheet.header[column]
        expected = (name and column <= columns[-1]) or re.match(r"\d+[-/.]\d", name)
        if expected and days.get(column, NO_DAY) == NO_DAY:
            raise InputError(
                f"{sheet.name}: column {column + 1} is among the dates, but '{name}' is not a date."
            )
    return found


def _numbered_days(sheet: Sheet, named: int | None, settings: Settings) -> Timeline:
    usual = [column for column, name in enumerate(sheet.header) if fold(name) in _DAY_NUMBERS]
    if named is None and not usual:
        raise NotCounts(
            f"--day-one needs the column of day numbers in {sheet.name}: name it with --date-column."
        )
    column = usual[0] if named is None else named
    numbers = read_numbers(sheet, [column], settings).values
    whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 100_000)
    days = np.where(whole, numbers - 1 + dates.one_day(settings.day_one, "--day-one"), NO_DAY)
    return Timeline([column], days.astype(np.int32), False, False, False)


def _calendar_days(triples: list) -> Days:
    return Days(
        np.array([dates.day_number(*triple) if triple else NO_DAY for triple in triples], dtype=np.int32)
    )


def _by_distinct(sheet: Sheet, columns: list[int], convert: Callable[[list], Days]) -> Days:
    """Days from several columns of whole numbers, converting each combination once."""
    parts = read_numbers(sheet, columns, Settings(decimal="point")).values.reshape(len(columns), -1)
    parts = np.where((parts >= 0) & (parts < 10_000) & (parts == np.round(parts)), parts, 0).astype(np.int64)
    codes, _ = pd.factorize(np.ravel_multi_index(tuple(parts), (10_000,) * len(columns)))
    combinations = parts.T[np.unique(codes, return_index=True)[1]].tolist()
    found = convert([tuple(row) if all(row) else None for row in combinations])
    return found._replace(days=found.days[codes])


def _no_dates(sheet: Sheet, named: int | None) -> str:
    suspects = (
        [named] if named is not None else [c for c, name in enumerate(sheet.header) if names_dates(name)]
    )
    weeks = [
        column
        for column, name in enumerate(sheet.header)
        if names_weeks(name) and all(map(str.isdigit, sheet.sample(column)))
    ]
    if len(_week_headings(sheet)) > 1 or (
        weeks and not any(fold(name) in _DAY_NUMBERS for name in sheet.header)
    ):
        return (
            f"{sheet.name} numbers its weeks, and has no date column. Give their year with --year YEAR, or "
            f"the first day of week 1 with --day-one DATE."
        )
    for column, name in enumerate(sheet.header):
        cells = sheet.sample(column) if fold(name) in _DAY_NUMBERS else []
        if cells and all(re.fullmatch(r"\d{1,4}", cell) for cell in cells):
            return (
                f"{sheet.name}: '{name}' holds numbers, not dates. If they count days, give --day-one DATE."
            )
    if suspects and (cells := sheet.sample(suspects[0])):
        return (
            f"{sheet.name}: '{cells[0][:40]}' in '{sheet.header[suspects[0]]}' is not a date. Write dates as "
            "2020-03-31 or weeks as 2020-W14, or name another column with --date-column."
        )
    listed = sheet.names(range(len(sheet.header)))
    return (
        f"{sheet.name} has no date column. Its columns are: {listed}. Add one, or name it with --date-column."
    )
