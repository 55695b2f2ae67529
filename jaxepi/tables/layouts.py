"""Turns a sheet in any layout into one list of reports: a place, a day and the counts."""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.errors import InputError, unknown_name
from jaxepi.tables import roles, vocabulary
from jaxepi.tables.counts import Floats
from jaxepi.tables.dates import NO_DAY
from jaxepi.tables.identity import distinct_places
from jaxepi.tables.numbers import holds_numbers, is_missing, read_numbers, refuse_unreadable
from jaxepi.tables.places import match_key
from jaxepi.tables.roles import Choice
from jaxepi.tables.settings import Settings
from jaxepi.tables.sheet import Sheet
from jaxepi.tables.timeline import NoDates, Timeline, find_timeline
from jaxepi.tables.vocabulary import fold, kind_hint, stream_of, words

_MEASURE_WORDS = {"type", "metric", "indicator", "variable", "measure", "status", "series", "outcome"}
_TIMES_HEADERS = (
    ["date", "county", "state", "fips", "cases", "deaths"],
    ["date", "state", "fips", "cases", "deaths"],
)


class Column(NamedTuple):
    """`hint` is what the name says of totals or new counts; `beside` are new counts given next to totals."""

    name: str
    values: Floats
    hint: str | None = None
    beside: Floats | None = None


@dataclass(frozen=True, eq=False)
class Reports:
    """`row`, `place`, `day` and each column's values have an entry for every report."""

    sheet: Sheet
    timeline: Timeline
    places: pd.DataFrame
    row: NDArray[np.integer]
    place: NDArray[np.integer]
    day: NDArray[np.integer]
    # A stream called "" is one of which the file does not say whether it is cases or deaths.
    streams: dict[str, Column]
    used: list[int] = field(default_factory=list)
    population: Floats | None = None
    line_list: bool = False


def read_reports(sheet: Sheet, settings: Settings, several_files: bool) -> list[Reports]:
    if not len(sheet):
        raise NoDates(f"{sheet.name} has a header but no rows.")
    sheet = _where(sheet, settings)
    timeline = find_timeline(sheet, settings)
    if settings.layout == "place-columns" and not timeline.across:
        return [_place_columns(sheet, timeline, settings)]
    parts = []
    for rows, stream, measure in _measures(sheet, timeline, settings):
        part = sheet.keep(rows)
        if timeline.across:
            parts.append(_date_columns(part, timeline, settings, stream, measure))
        else:
            days = timeline._replace(days=timeline.days[rows])
            parts.append(_long(part, days, settings, stream, measure, several_files))
    return parts


def _where(sheet: Sheet, settings: Settings) -> Sheet:
    """Values of one column are alternatives; different columns must all agree."""
    wanted: dict[int, list[str]] = {}
    for condition in settings.where:
        name, _, value = condition.partition("=")
        wanted.setdefault(sheet.find(name), []).append(value.strip())
    for column, values in wanted.items():
        codes, texts = sheet.texts(column)
        keys = [match_key(text) for text in texts]
        for value in values:
            if match_key(value) not in keys:
                raise unknown_name(f"value of '{sheet.header[column]}'", value, texts)
        sheet = sheet.keep(np.isin(keys, [match_key(value) for value in values])[codes])
    return sheet


def _measures(
    sheet: Sheet, timeline: Timeline, settings: Settings
) -> list[tuple[NDArray[np.bool_], str, str]]:
    """The rows, stream and name of each measure, where a column says on each row what is counted."""
    own = {stream_of(name) for name in sheet.header} - {None}
    counted = (
        timeline.across or own or any(map(vocabulary.is_generic_count, sheet.header)) or settings.cases_column
    )
    for column, name in enumerate(sheet.header if counted and len(own) < 2 and not settings.layout else ()):
        if not words(name) & _MEASURE_WORDS:
            continue
        codes, texts = sheet.texts(column)
        spelt = {fold(text): text for text in texts}
        names = {key: text for key, text in enumerate(spelt.values()) if stream_of(text)}
        streams = sorted({stream_of(text) or "" for text in names.values()})
        if not streams or (own and "deaths" not in streams):
            continue
        parts = []
        for stream in streams:
            choices = {key: text for key, text in names.items() if stream_of(text) == stream}
            measure = names[
                roles.choose(choices, sheet.name, stream, f"--where {name}=...", settings.counts).column
            ]
            parts.append((np.array([fold(text) == fold(measure) for text in texts])[codes], stream, measure))
        if others := [text for text in spelt.values() if text and text not in [part[2] for part in parts]]:
            sheet.notes.append(f"Set aside rows whose '{name}' is {', '.join(others[:8])}.")
        return parts
    return [(np.ones(len(sheet), dtype=bool), "", "")]


def _long(
    sheet: Sheet, timeline: Timeline, settings: Settings, stream: str, measure: str, several: bool
) -> Reports:
    taken = list(timeline.columns)
    keys = roles.place_columns(sheet, settings, taken, row_a_place=False)
    chosen = (
        {} if settings.layout == "line-list" else _count_columns(sheet, settings, [*taken, *keys], several)
    )
    if measure and chosen:
        chosen = {stream: next(iter(chosen.values()))}
    if not chosen and settings.layout != "line-list":
        if not settings.sum or roles.possible_counts(sheet, [*taken, *keys]):
            raise roles.no_counts(sheet, [*taken, *keys], bool(keys))
        return _long(sheet, timeline, replace(settings, layout="line-list"), stream, measure, several)
    counted = [choice.column for choice in chosen.values()]
    numbers = {column: read_numbers(sheet, [column], settings) for column in counted}
    has_count = np.any(
        [~np.isnan(found.values) for found in numbers.values()] or [np.zeros(len(sheet))], axis=0
    )
    dated = _dated_rows(sheet, timeline, keys, has_count, line_list=not chosen)
    streams = {} if chosen else {"": Column("one for each row", np.ones(dated.sum()), "new")}
    usual = "usual" if [fold(name) for name in sheet.header[:6]] in _TIMES_HEADERS else None
    for name, (column, beside) in chosen.items():
        refuse_unreadable(sheet, [column], numbers[column].unreadable & dated)
        title, values = sheet.header[column], numbers[column].values[dated]
        found = Column(f"'{title}'", values, kind_hint(measure) or kind_hint(title) or usual)
        if beside is not None:
            new = read_numbers(sheet, [beside], settings).values[dated]
            mostly_new = np.isfinite(new).sum() > 2 * np.isfinite(values).sum()
            found = (
                Column(f"'{sheet.header[beside]}'", new, "new") if mostly_new else found._replace(beside=new)
            )
        streams[name] = found._replace(name=f"{found.name} of '{measure}' rows") if measure else found
    if "local" in streams:
        local, imported = streams.pop("local"), streams["imported"]
        streams["cases"] = Column(
            f"{local.name} plus {imported.name}", local.values + imported.values, local.hint
        )
    sheet = sheet.keep(dated)
    place, places = distinct_places(sheet, keys)
    rows = np.arange(len(sheet), dtype=np.int32)
    population = _population(sheet, settings, place, len(places))
    used = [*taken, *keys, *counted]
    return Reports(
        sheet, timeline, places, rows, place, timeline.days[dated], streams, used, population, not chosen
    )


def _count_columns(sheet: Sheet, settings: Settings, taken: list[int], several: bool) -> dict[str, Choice]:
    chosen = roles.count_columns(sheet, settings, taken, several)
    free = {
        c: name
        for c, name in enumerate(sheet.header)
        if c not in taken and c not in {x.column for x in chosen.values()}
    }
    if "imported" in chosen and "cases" not in chosen:  # EpiEstim's layout.
        chosen |= {"local": Choice(c) for c, name in free.items() if fold(name) in ("local", "local cases")}
    generic = {column: name for column, name in free.items() if vocabulary.is_generic_count(name)}
    if generic and not chosen:
        chosen[""] = roles.choose(generic, sheet.name, "cases", "--cases-column", settings.counts)
    # In a line list, `died` or `confirmed` can be a yes or a no.
    return {
        s: choice for s, choice in chosen.items() if not settings.sum or holds_numbers(sheet, choice.column)
    }


def _dated_rows(
    sheet: Sheet, timeline: Timeline, keys: list[int], has_count: NDArray[np.bool_], line_list: bool
) -> NDArray[np.bool_]:
    """Rows without a date are set aside if they are blank, remarks or totals. Any other is an error."""
    dated = timeline.days != NO_DAY
    if dated.all():
        return dated
    undated = sheet.keep(~dated)
    cells = [
        np.array(texts, dtype=object)[codes]
        for codes, texts in map(undated.texts, [*timeline.columns, *keys])
    ]
    aside = []
    for at, row in enumerate(np.flatnonzero(~dated)):
        texts = [column[at] for column in cells]
        written = " ".join(texts[: len(timeline.columns)]).strip()
        is_total = any(map(vocabulary.says_total, texts))
        below_data = not any(texts) and not dated[row:].any() and (bool(keys) or not has_count[row])
        meant_as_date = re.fullmatch(r"[\d\W]*\d[\d\W]*", written) or (
            line_list and sum(map(bool, texts)) > 1
        )
        if not (is_total or below_data) and (has_count[row] or (meant_as_date and not is_missing(written))):
            if written == sheet.names(timeline.columns).replace(",", ""):
                continue  # The header again, where files were joined.
            problem = (
                f"'{written[:40]}' in '{sheet.names(timeline.columns)}' is not a date"
                if written
                else "no date"
            )
            raise InputError(f"{sheet.at(row)}: {problem}. Correct it or remove the row.")
        if any(texts) or has_count[row]:
            aside.append(row)
    if not dated.any():
        raise NoDates(f"{sheet.name} has no row with a date in '{sheet.names(timeline.columns)}'.")
    if aside:
        first = f"{sheet.line_word} {sheet.lines[aside[0]]}"
        sheet.notes.append(f"Set aside {len(aside):,} row(s) without a date (first: {first}).")
    return dated


def _date_columns(sheet: Sheet, timeline: Timeline, settings: Settings, stream: str, measure: str) -> Reports:
    columns = timeline.columns
    keys = roles.place_columns(sheet, settings, columns, row_a_place=True)
    if measure:
        keys = [key for key in keys if measure not in sheet.sample(key)]
    numbers = read_numbers(sheet, columns, settings)
    filled = ~np.isnan(numbers.values).reshape(len(columns), -1).all(axis=0)
    refuse_unreadable(sheet, columns, numbers.unreadable & np.tile(filled, len(columns)))
    if not filled.all():
        first = f"{sheet.line_word} {sheet.lines[np.argmin(filled)]}"
        sheet.notes.append(f"Set aside {(~filled).sum():,} row(s) without a count (first: {first}).")
    sheet, values = sheet.keep(filled), numbers.values.reshape(len(columns), -1)[:, filled].T.ravel()
    place, places = distinct_places(sheet, keys)
    row = np.repeat(np.arange(len(sheet), dtype=np.int32), len(columns))
    found = Column(f"'{measure}' rows" if measure else "a column a date", values, kind_hint(measure))
    population = _population(sheet, settings, place, len(places))
    days = np.tile(timeline.days, len(sheet))
    return Reports(
        sheet, timeline, places, row, place[row], days, {stream: found}, [*columns, *keys], population
    )


def _place_columns(sheet: Sheet, timeline: Timeline, settings: Settings) -> Reports:
    columns = [c for c, name in enumerate(sheet.header) if name and c not in timeline.columns]
    if not columns:
        raise InputError(f"{sheet.name} has no column besides its dates.")
    numbers = read_numbers(sheet, columns, settings)
    values = numbers.values.reshape(len(columns), -1)
    dated = _dated_rows(sheet, timeline, [], ~np.isnan(values).all(axis=0), line_list=False)
    refuse_unreadable(sheet, columns, numbers.unreadable & np.tile(dated, len(columns)))
    places = pd.DataFrame({"place": [sheet.header[column] for column in columns]})
    row = np.tile(np.flatnonzero(dated), len(columns))
    place = np.repeat(np.arange(len(columns)), dated.sum())
    found = Column("a column a place", values[:, dated].ravel())
    return Reports(
        sheet, timeline, places, row, place, timeline.days[row], {"": found}, [*timeline.columns, *columns]
    )


def _population(sheet: Sheet, settings: Settings, place: NDArray[np.integer], size: int) -> Floats | None:
    """From the table's own column. With summed rows it could be each group's or the whole place's, so it is not used."""
    column = roles.population_column(sheet.header)
    if column is None or settings.sum:
        return None
    try:
        values = read_numbers(sheet, [column], settings).values
    except InputError:
        sheet.notes.append(
            f"'{sheet.header[column]}' was not used: its decimal mark is unclear (see --decimal)."
        )
        return None
    population = np.full(size, np.nan)
    np.fmax.at(population, place, np.where(values > 0, values, np.nan))
    return population
