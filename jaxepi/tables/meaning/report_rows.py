"""Chooses the rows of a sheet that hold reports."""

import re

import numpy as np

from jaxepi.arrays import Flags
from jaxepi.errors import InputError, unknown_name
from jaxepi.tables.cells import vocabulary
from jaxepi.tables.cells.dates import NO_DAY
from jaxepi.tables.cells.numbers import is_missing
from jaxepi.tables.cells.sheet import NotCounts, Sheet
from jaxepi.tables.cells.vocabulary import fold, stream_of, words
from jaxepi.tables.meaning import roles
from jaxepi.tables.meaning.timeline import Timeline
from jaxepi.tables.places.identity import distinct_places
from jaxepi.tables.places.names import match_key, select_places
from jaxepi.tables.settings import Settings

_MEASURE_WORDS = {
    "type",
    "metric",
    "indicator",
    "variable",
    "measure",
    "status",
    "series",
    "outcome",
    "name",
    "dx",
    "data",
}


def rows_where(sheet: Sheet, settings: Settings) -> Sheet:
    """Values of one column are alternatives; different columns must all agree."""
    wanted: dict[int, list[str]] = {}
    for condition in settings.where:
        name, _, value = condition.partition("=")
        wanted.setdefault(sheet.find(name), []).append(value.strip())
    keep = np.ones(len(sheet), dtype=bool)
    for column, values in wanted.items():
        codes, texts = sheet.texts(column)
        # Loose matching would confuse groups such as <5 and 5+, so it is only the second try.
        for value in values:
            if not any(match_key(text) == match_key(value) for text in texts):
                raise unknown_name(f"value of '{sheet.header[column]}'", value, texts)
        loose = {match_key(value) for value in values if value not in texts}
        keep &= np.array([text in values or match_key(text) in loose for text in texts])[codes]
    if not keep.any():
        raise InputError(f"The selection is empty: no row of {sheet.name} meets every --where.")
    return sheet.keep(keep)


def rows_selected(sheet: Sheet, timeline: Timeline, settings: Settings) -> tuple[Sheet, Timeline]:
    if settings.only is None:
        return sheet, timeline
    (names, first, last), keep = settings.only, np.ones(len(sheet), dtype=bool)
    if names and settings.layout != "place-columns":
        place, places = distinct_places(
            sheet, roles.place_columns(sheet, settings, timeline.columns, timeline.across)
        )
        keep = np.isin(place, select_places(places, names))
    if timeline.across:
        return sheet.keep(keep), timeline
    keep &= (timeline.days == NO_DAY) | ((timeline.days >= first) & (timeline.days <= last))
    if not keep.any():
        raise InputError(f"The selection is empty: {sheet.name} has no rows of those places and dates.")
    return sheet.keep(keep), timeline._replace(days=timeline.days[keep])


def rows_by_measure(sheet: Sheet, timeline: Timeline, settings: Settings) -> list[tuple[Flags, str, str]]:
    """The rows, stream and name of each measure, where a column says on each row what is counted."""
    own = {stream_of(name) for name in sheet.header} - {None}
    has_counts = bool(timeline.across or own or settings.cases_column)
    has_counts = has_counts or any(map(vocabulary.is_generic_count, sheet.header))
    for column, name in enumerate(
        sheet.header if has_counts and len(own) < 2 and not settings.layout else ()
    ):
        if not words(name) & _MEASURE_WORDS:
            continue
        codes, texts = sheet.texts(column)
        spellings = list({fold(text): text for text in texts if text}.values())
        names = {key: text for key, text in enumerate(spellings) if stream_of(text)}
        streams = sorted({stream_of(text) or "" for text in names.values()})
        # Beside a column called `cases`, confirmed and probable are groups of it and not measures.
        if not streams or (own and "deaths" not in streams):
            continue
        parts = []
        for stream in streams:
            choices = {key: text for key, text in names.items() if stream_of(text) == stream}
            option = f"--where {name}=..."
            measure = names[roles.choose(choices, sheet.name, stream, option, settings.counts).column]
            parts.append((np.array([fold(text) == fold(measure) for text in texts])[codes], stream, measure))
        if others := [text for text in spellings if text not in [measure for _, _, measure in parts]]:
            sheet.notes.append(f"Set aside rows whose '{name}' is {', '.join(others[:8])}.")
        return parts
    return [(np.ones(len(sheet), dtype=bool), "", "")]


def dated_rows(sheet: Sheet, timeline: Timeline, keys: list[int], has_count: Flags, line_list: bool) -> Flags:
    """Rows without a date are set aside if they are blank, remarks or totals. Any other is an error."""
    dated = timeline.days != NO_DAY
    if dated.all():
        return dated
    title = sheet.names(timeline.columns)
    undated, rows = sheet.keep(~dated), np.flatnonzero(~dated)
    columns = map(undated.texts, [*timeline.columns, *keys])
    cells = np.column_stack([np.array(texts, dtype=object)[codes] for codes, texts in columns])
    filled = (cells != "").any(axis=1) | has_count[rows]
    last_dated = np.flatnonzero(dated).max(initial=-1)
    for row, texts in zip(rows[filled], cells[filled], strict=True):
        written = " ".join(texts[: len(timeline.columns)]).strip()
        unlabelled_total = not any(texts) and row > last_dated and bool(keys)
        if unlabelled_total or any(map(vocabulary.says_total, texts)) or fold(written) == fold(title):
            continue
        meant_as_date = re.fullmatch(r"[\d\W]*\d[\d\W]*", written) or (line_list and all(texts) and keys)
        if has_count[row] or (meant_as_date and not is_missing(written)):
            problem = f"'{written[:40]}' in '{title}' is not a date" if written else "there is no date"
            raise InputError(f"{sheet.at(row)}: {problem}. Correct it or remove the row.")
    if not dated.any():
        raise NotCounts(f"{sheet.name} has no row with a date in '{title}'.")
    if filled.any():
        first = f"{sheet.line_word} {sheet.lines[rows[filled][0]]}"
        sheet.notes.append(f"Set aside {filled.sum():,} row(s) without a date (first: {first}).")
    return dated
