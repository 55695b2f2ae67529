"""Decides which columns name the places and which hold the counts."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.tables.cells import vocabulary
from jaxepi.tables.cells.numbers import holds_numbers, is_missing
from jaxepi.tables.cells.sheet import Sheet
from jaxepi.tables.cells.vocabulary import fold, kind_hint, stream_of, words
from jaxepi.tables.counts import STREAMS
from jaxepi.tables.settings import Settings

_OWN_WORDS = {"cases", "case", "deaths", "death", "imported"}
_VAGUE_WORDS = {"id", "uid", "key", "code", "name", "type"}
_NEVER_COUNTS = r"lat|latitude|lon|long|longitude|year|month|day|week|age( years)?|.* id|id|index|unnamed.*|"


class Choice(NamedTuple):
    """The column to read a stream from, and one of new counts that the file has beside those totals."""

    column: int
    beside: int | None = None


def place_columns(sheet: Sheet, settings: Settings, taken: Collection[int], row_a_place: bool) -> list[int]:
    found = _naming_places(sheet, settings, taken, row_a_place)
    return (
        found
        if settings.group_column is None
        else list(dict.fromkeys([*found, sheet.find(settings.group_column)]))
    )


def _naming_places(sheet: Sheet, settings: Settings, taken: Collection[int], row_a_place: bool) -> list[int]:
    if settings.place_column:
        return list(dict.fromkeys(sheet.find(name) for name in settings.place_column))
    found: dict[str, int] = {}
    for column, name in enumerate(sheet.header):
        if column in taken or not vocabulary.names_places(name):
            continue
        # A bare `id` or `name` may number the rows, or name the patients.
        vague = words(name) <= _VAGUE_WORDS and not row_a_place
        if vague and (settings.layout == "line-list" or len(sheet.texts(column)[1]) > len(sheet) / 2):
            continue
        if name in found:
            raise InputError(f"{sheet.name} has two columns called '{name}'. Rename one.")
        found[name] = column
    if not found and row_a_place:
        before = [column for column in range(min(taken)) if sheet.sample(column)]
        columns = [column for column in before if not holds_numbers(sheet, column)] or before[:1]
        return [column for column in columns if len(sheet) > 1 or not holds_numbers(sheet, column)]
    return list(found.values())


def count_columns(
    sheet: Sheet, settings: Settings, taken: Collection[int], several_files: bool
) -> dict[str, Choice]:
    """The columns that the user named, and for the other streams those whose names say what they are."""
    named = {s: name for s in STREAMS if (name := getattr(settings, f"{s}_column")) is not None}
    chosen = {
        s: Choice(sheet.find(name)) for s, name in named.items() if not several_files or sheet.has(name)
    }
    if settings.layout == "line-list":
        return chosen
    taken = {*taken, *(choice.column for choice in chosen.values())}
    free = {
        column: name
        for column, name in enumerate(sheet.header)
        if column not in taken
        and not _names_a_date(name)
        and not (settings.sum and _of_line_list(sheet, column))
    }
    for stream in STREAMS:
        names = {column: name for column, name in free.items() if stream_of(name) == stream}
        names = {column: name for column, name in names.items() if not _is_rate(sheet, column)}
        if names and stream not in named:
            chosen[stream] = choose(names, sheet.name, stream, f"--{stream}-column", settings.counts)
    local = [column for column, name in free.items() if fold(name) in ("local", "local cases")]
    if local and "imported" in chosen and "cases" not in chosen:  # EpiEstim's layout.
        chosen["local"] = Choice(local[0])
    generic = {column: name for column, name in free.items() if vocabulary.is_generic_count(name)}
    if generic and not chosen:
        chosen[""] = choose(generic, sheet.name, "cases", "--cases-column", settings.counts)
    return chosen


def _names_a_date(name: str) -> bool:
    return "date" in words(name) and not words(name) & {"by", "to"}


def _is_rate(sheet: Sheet, column: int) -> bool:
    """Incidence is a count to some publishers and a rate to others."""
    named = "incidence" in words(sheet.header[column])
    return named and any(re.search(r"[.,](?!0+$|\d{3}$)\d+$", cell) for cell in sheet.sample(column))


def _of_line_list(sheet: Sheet, column: int) -> bool:
    """Whether a column such as `died` or `case_no` holds answers or serial numbers, not counts."""
    name = sheet.header[column]
    if not (stream_of(name) or vocabulary.is_generic_count(name)):
        return False
    if not holds_numbers(sheet, column):
        return any(not is_missing(cell) for cell in sheet.sample(column))
    cells = sheet.texts(column)[1]
    if len(cells) < len(sheet) or "cases" in words(name) or not all(map(str.isdecimal, cells)):
        return False
    numbers = [int(cell) for cell in cells]
    return "case" in words(name) or (len(numbers) > 5 and max(numbers) - min(numbers) == len(numbers) - 1)


def choose(names: Mapping[int, str], where: str, stream: str, option: str, counts: str | None) -> Choice:
    """The best of several names for one stream. Totals come first: they keep what a missed day added."""
    plainest = {key: name for key, name in names.items() if words(name) & _OWN_WORDS} or names
    hints = ("new", None, "total", "cumulative") if counts == "new" else ("cumulative", "total", None, "new")
    groups = {hint: [key for key, name in plainest.items() if kind_hint(name) == hint] for hint in hints}
    hint, group = next((hint, group) for hint, group in groups.items() if group)
    shortest = [
        key
        for key in group
        if all(words(names[key]) < words(names[other]) for other in group if other != key)
    ]
    if not shortest:
        listed = ", ".join(names[key] for key in group)
        raise InputError(f"{where} has several counts of {stream}: {listed}. Choose one with {option}.")
    beside = groups["new"] or (groups[None] if hint is not None else [])
    return Choice(shortest[0], beside[0] if hint != "new" and len(beside) == 1 else None)


def never_counts(name: str) -> bool:
    return bool(re.fullmatch(_NEVER_COUNTS, fold(name)))


def possible_counts(sheet: Sheet, taken: Collection[int]) -> list[int]:
    return [
        column
        for column, name in enumerate(sheet.header)
        if column not in taken
        and not never_counts(name)
        and not vocabulary.names_population(name)
        and holds_numbers(sheet, column)
        and not _of_line_list(sheet, column)
    ]


def possible_places(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Unused columns of text or codes."""

    def is_label(column: int) -> bool:
        cells = sheet.sample(column)
        coded = any(re.fullmatch(r"0\d+|\d+[A-Z]", cell) for cell in cells)
        return len(cells) > 1 and (coded or not holds_numbers(sheet, column))

    return [
        column for column in range(min(len(sheet.header), 200)) if column not in taken and is_label(column)
    ]


def population_column(names: Sequence[str]) -> int | None:
    """Of several years' populations, the latest."""
    found = [column for column, name in enumerate(names) if vocabulary.names_population(name)]
    return max(found, key=lambda column: re.findall(r"\d{4}", names[column]), default=None)
