"""Turns a sheet in any layout into one list of reports: a place, a day and the counts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.arrays import Floats
from jaxepi.errors import InputError
from jaxepi.tables.cells.dates import NO_DAY, day_text
from jaxepi.tables.cells.numbers import read_numbers, refuse_unreadable
from jaxepi.tables.cells.sheet import NotCounts, Sheet
from jaxepi.tables.cells.vocabulary import fold, kind_hint, names_weeks, split_measure, stream_of
from jaxepi.tables.meaning import roles
from jaxepi.tables.meaning.report_dates import ReportDates, find_report_dates, first_unfinished_day
from jaxepi.tables.meaning.report_rows import dated_rows, rows_by_measure, rows_selected, rows_where
from jaxepi.tables.meaning.timeline import Timeline, find_timeline, holds_dates
from jaxepi.tables.places.identity import distinct_places
from jaxepi.tables.places.names import place_labels
from jaxepi.tables.settings import Settings

# In this layout even a few rows of a county with a falling total are totals.
_TIMES_COLUMNS = {"date", "county", "state", "fips", "cases", "deaths"}


class Changes(NamedTuple):
    """What each report did to a cell of the grid. `withdrawn` is 1 where it emptied it, and -1 where it
    refilled it.
    """

    cell: NDArray[np.int64]
    known: NDArray[np.integer]
    change: Floats
    withdrawn: Floats
    are_added: bool


class Column(NamedTuple):
    """`hint` is what the name says of totals or new counts; `beside` are new counts given next to totals."""

    name: str
    values: Floats
    hint: str | None = None
    beside: Floats | None = None
    changes: Changes | None = None


@dataclass(frozen=True, eq=False)
class Reports:
    """`row`, `place`, `day` and each column's values have an entry for every report."""

    sheet: Sheet
    timeline: Timeline
    places: pd.DataFrame
    row: NDArray[np.integer]
    place: NDArray[np.integer]
    day: NDArray[np.integer]
    # The stream is "" where the table does not say whether it counts cases or deaths.
    streams: dict[str, Column]
    used: list[int]
    population: Floats | None = None
    line_list: bool = False
    known: ReportDates | None = None
    first_unfinished_day: int | None = None


def read_reports(sheet: Sheet, settings: Settings, several_files: bool) -> list[Reports]:
    if not len(sheet):
        raise NotCounts(f"{sheet.name} has a header but no rows.")
    settings = replace(settings, serial_dates=settings.serial_dates or sheet.serial_dates)
    sheet = rows_where(sheet, settings)
    sheet, timeline = rows_selected(sheet, find_timeline(sheet, settings), settings)
    if settings.report_column is not None and (timeline.across or settings.layout == "place-columns"):
        raise InputError(
            f"--report-column needs a row for each place, date and report, which {sheet.name} has not."
        )
    if settings.layout == "place-columns" and not timeline.across:
        return _place_columns(sheet, timeline, settings)
    parts = []
    for rows, stream, measure in rows_by_measure(sheet, timeline, settings):
        if timeline.across:
            parts.append(_date_columns(sheet.keep(rows), timeline, settings, stream, measure))
        else:
            days = timeline._replace(days=timeline.days[rows])
            parts.append(_long(sheet.keep(rows), days, settings, stream, measure, several_files))
    return parts


def _long(
    sheet: Sheet, timeline: Timeline, settings: Settings, stream: str, measure: str, several_files: bool
) -> Reports:
    keys = roles.place_columns(sheet, settings, timeline.columns, row_a_place=False)
    known = find_report_dates(sheet, timeline, settings, [*timeline.columns, *keys])
    used = [*timeline.columns, *keys, *([known.column] if known else [])]
    chosen = roles.count_columns(sheet, settings, used, several_files)
    if measure and chosen:
        keys = [key for key in keys if measure not in sheet.sample(key)]
        chosen = {stream: next(iter(chosen.values()))}
    if not chosen and not settings.layout and (not settings.sum or roles.possible_counts(sheet, used)):
        raise NotCounts(_no_counts(sheet, timeline, keys))
    numbers = {column: read_numbers(sheet, [column], settings) for column, _ in chosen.values()}
    all_ones = settings.sum and any((found.values == 1).all() for found in list(numbers.values())[:1])
    line_list = settings.layout == "line-list" or not chosen or all_ones
    has_count = np.zeros(len(sheet), dtype=bool)
    for cells in numbers.values():
        has_count |= ~np.isnan(cells.values)
    dated = dated_rows(sheet, timeline, keys, has_count & (not line_list), line_list)

    streams = {}
    if line_list and "cases" not in chosen and not all_ones:
        streams["cases" if chosen else ""] = Column("one for each row", np.ones(dated.sum()), "new")
    usual = "usual" if set(map(fold, sheet.header)) - {""} == _TIMES_COLUMNS else None
    for name, (column, beside) in chosen.items():
        refuse_unreadable(sheet, [column], numbers[column].unreadable & dated)
        title, values = sheet.header[column], numbers[column].values[dated]
        hint = "new" if line_list else kind_hint(measure) or kind_hint(title) or usual
        streams[name] = Column(f"'{title}'" + f" of '{measure}' rows" * bool(measure), values, hint)
        if beside is not None:
            new = read_numbers(sheet, [beside], settings).values[dated]
            # Totals that are mostly empty would lose the days that the new counts have.
            if np.isfinite(new).sum() > 2 * np.isfinite(values).sum():
                streams[name] = Column(f"'{sheet.header[beside]}'", new, "new")
            else:
                streams[name] = streams[name]._replace(beside=new)
    if "local" in streams:
        local, imported = streams.pop("local"), streams["imported"]
        streams["cases"] = local._replace(
            name=f"{local.name} plus {imported.name}", values=local.values + imported.values
        )

    sheet = sheet.keep(dated)
    place, places = distinct_places(sheet, keys)
    row, day = np.arange(len(sheet), dtype=np.int32), timeline.days[dated]
    population = _population(sheet, settings, place, len(places))
    found = Reports(
        sheet, timeline, places, row, place, day, streams, [*used, *numbers], population, line_list
    )
    known = known and known._replace(days=known.days[dated])
    return replace(found, known=known, first_unfinished_day=first_unfinished_day(sheet, day))


def _no_counts(sheet: Sheet, timeline: Timeline, keys: list[int]) -> str:
    """The message for a table with no known column of counts, which is what a line list looks like too."""
    used = [*timeline.columns, *keys]
    labels = roles.possible_places(sheet, used)
    numbers = [column for column in roles.possible_counts(sheet, used) if column not in labels]
    place, places = distinct_places(sheet, keys)
    cells = pd.Series((place.astype(np.int64) << 32) + timeline.days)
    repeated = cells.duplicated().to_numpy() & (timeline.days != NO_DAY)
    message = f"{sheet.name} has no column that is plainly cases or deaths."
    if (
        len(numbers) > 1
        and not keys
        and sum(bool(split_measure(sheet.header[column])[0]) for column in numbers) > 1
    ):
        return (
            f"{sheet.name} seems to have a column for each place. If so, say --layout place-columns. "
            f"Otherwise name one with --cases-column."
        )
    if numbers:
        message += f" Name them with --cases-column and --deaths-column, from: {sheet.names(numbers)}."
    else:
        message += f" Its columns are: {sheet.names(range(len(sheet.header)))}."
    if labels and not keys:
        message += f" Name the places with --place-column, from: {sheet.names(labels)}."
    if len(numbers) > 1 and not keys and not labels:
        message += " If each column is a place, say --layout place-columns."
    if repeated.any() and (keys or not numbers):
        row = int(np.argmax(repeated))
        subject = f"{place_labels(places)[place[row]]} on " * bool(keys) + day_text(timeline.days[row])
        message += f" It has duplicate rows for {subject} ({sheet.line_word} {sheet.lines[row]})."
    return f"{message} If each row is one case, say {'--layout line-list' if numbers else '--sum'}."


def _date_columns(sheet: Sheet, timeline: Timeline, settings: Settings, stream: str, measure: str) -> Reports:
    columns = timeline.columns
    keys = roles.place_columns(sheet, settings, columns, row_a_place=True)
    keys = [key for key in keys if measure not in sheet.sample(key)]
    values, unreadable = read_numbers(sheet, columns, settings).by_column(len(columns))
    filled = np.isfinite(values).sum(axis=0) > 0
    refuse_unreadable(sheet, columns, (unreadable & (filled | ~filled.any())).ravel())
    if not filled.all():
        first = f"{sheet.line_word} {sheet.lines[np.argmin(filled)]}"
        sheet.notes.append(f"Set aside {(~filled).sum():,} row(s) without a count (first: {first}).")
    sheet = sheet.keep(filled)
    place, places = distinct_places(sheet, keys)
    row = np.repeat(np.arange(len(sheet), dtype=np.int32), len(columns))
    day = np.tile(timeline.days, len(sheet))
    name = f"'{measure}' rows" if measure else "the date columns"
    streams = {stream: Column(name, values[:, filled].T.ravel(), kind_hint(measure))}
    population = _population(sheet, settings, place, len(places))
    return Reports(sheet, timeline, places, row, place[row], day, streams, [*columns, *keys], population)


def _place_columns(sheet: Sheet, timeline: Timeline, settings: Settings) -> list[Reports]:
    """A name such as Deaths_Ash says what is counted as well as where."""
    columns = [
        column
        for column, name in enumerate(sheet.header)
        if column not in timeline.columns
        and not roles.never_counts(name)
        and not names_weeks(name)
        and not holds_dates(sheet, column)
    ]
    if not columns:
        raise NotCounts(f"{sheet.name} has no column besides its dates.")
    named = {column: split_measure(sheet.header[column]) for column in columns}
    measures = dict.fromkeys(measure for measure, _ in named.values())
    if len(measures) > 1 and "" in measures:
        sheet.notes.append(
            f"Set aside {sheet.names([column for column in columns if not named[column][0]])}, which name no "
            f"count."
        )
        del measures[""]
    chosen = {
        stream_of(measure) or "": measure
        for measure in sorted(measures, key=lambda measure: kind_hint(measure) != "new")
    }
    return [
        _of_one_measure(
            sheet,
            timeline,
            settings,
            stream,
            measure,
            {column: place for column, (own, place) in named.items() if own == measure},
        )
        for stream, measure in chosen.items()
    ]


def _of_one_measure(
    sheet: Sheet, timeline: Timeline, settings: Settings, stream: str, measure: str, names: dict[int, str]
) -> Reports:
    columns = list(names)
    values, unreadable = read_numbers(sheet, columns, settings).by_column(len(columns))
    dated = dated_rows(sheet, timeline, [], np.isfinite(values).sum(axis=0) > 0, line_list=False)
    refuse_unreadable(sheet, columns, (unreadable & dated).ravel())
    places = pd.DataFrame({"place": list(names.values())})
    row = np.tile(np.flatnonzero(dated), len(columns))
    place = np.repeat(np.arange(len(columns)), dated.sum())
    streams = {
        stream: Column(f"the {measure or 'place'} columns", values[:, dated].ravel(), kind_hint(measure))
    }
    used = [*timeline.columns, *columns]
    return Reports(sheet, timeline, places, row, place, timeline.days[row], streams, used)


def _population(sheet: Sheet, settings: Settings, place: NDArray[np.integer], size: int) -> Floats | None:
    """From the table's own column; not with summed rows, where it could be a group's or the whole place's."""
    column = roles.population_column(sheet.header)
    if column is None or settings.sum:
        return None
    try:
        values = read_numbers(sheet, [column], settings).values
    except InputError:
        sheet.notes.append(f"'{sheet.header[column]}' was not used: its decimal mark is unclear (--decimal).")
        return None
    population = np.full(size, np.nan)
    np.fmax.at(population, place, np.where(values > 0, values, np.nan))
    return population
