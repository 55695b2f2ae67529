"""`jaxepi.read`: the one reader behind every command."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxepi.errors import InputError
from jaxepi.runtime import bundled
from jaxepi.tables.assembly.grid import lay_out
from jaxepi.tables.assembly.periods import interpret
from jaxepi.tables.assembly.selection import EXTENT_LINES, as_it_stood, extent_lines, select, sum_of_others
from jaxepi.tables.cells.containers import frame_sheet, open_sheets
from jaxepi.tables.cells.dates import one_day
from jaxepi.tables.cells.sheet import NotCounts, Sheet
from jaxepi.tables.cells.vocabulary import kind_hint, streams_mentioned, words
from jaxepi.tables.counts import STREAMS, Counts
from jaxepi.tables.files.sources import EXAMPLE, EXAMPLE_POPULATIONS, Input, describe, fetch, source_options
from jaxepi.tables.meaning import roles
from jaxepi.tables.meaning.reports import Reports, read_reports
from jaxepi.tables.places.names import select_places
from jaxepi.tables.settings import OPTIONS, Settings
from jaxepi.tables.side_tables import read_population


def read(
    source: Any,
    *,
    since: Any = None,
    through: Any = None,
    as_of: Any = None,
    place: str | int | Sequence[str | int] | None = None,
    population: Any = None,
    date_column: str | None = None,
    place_column: str | Sequence[str] | None = None,
    cases_column: str | None = None,
    deaths_column: str | None = None,
    imported_column: str | None = None,
    group_column: str | None = None,
    report_column: str | None = None,
    revisions: str | None = None,
    counts: str | None = None,
    gaps: str | None = None,
    holds: str | Sequence[str] | None = None,
    layout: str | None = None,
    sum: bool = False,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    date_order: str | None = None,
    day_one: Any = None,
    weeks: str | None = None,
    year: int | None = None,
    dated_by: str | None = None,
    serial_dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    """Read reported cases and deaths; print the result to see what was understood.

    `source` is a path, a URL, "-", a named source such as "nyt" or "example", or a DataFrame, or a list of
    these. `since` (the flag --from) and `through` are the first and last day to keep, `as_of` the last day of
    reports, `place` one or more names or codes, and `population` a table by place or one number. Ordinary
    files need none of the other options; an unclear file raises `InputError` naming the one it needs. Each is
    the flag of the same name: see `jaxepi read --help` or docs/inputs.md.
    """
    given = locals()
    settings = Settings.of({name: given[name] for name in OPTIONS})
    names = [] if place is None else [str(name) for name in np.atleast_1d(np.array(place, dtype=object))]
    if place is not None and not names:
        raise InputError("The selection is empty: `place` has no names.")
    sources = list(source) if isinstance(source, list | tuple) else [source]
    aside: list[str] = []
    if len(sources) == 1 and isinstance(sources[0], Counts):
        found = sources[0]
        if settings.given():
            raise InputError(
                f"These counts are read already: {', '.join(settings.given())} cannot apply any more."
            )
        if since is None and through is None and as_of is None and not names and population is None:
            return found
    else:
        days = (
            one_day(day, flag) if day is not None else end
            for day, flag, end in ((since, "--from", -np.inf), (through, "--through", np.inf))
        )
        found, aside = _read_selected(sources, settings, (names, *days))
        pa.default_memory_pool().release_unused()
        if population is None and [record.path for record in found.inputs] == [bundled(EXAMPLE).resolve()]:
            population = bundled(EXAMPLE_POPULATIONS)
    asked = {"since": since, "through": through, "as_of": as_of, "place": names or None}
    found, notes = select(found if as_of is None else as_it_stood(found, as_of), since, through, names, aside)
    if population is not None:
        sizes, records, line = read_population(population, found.places)
        found, notes = replace(found, population=sizes, inputs=(*found.inputs, *records)), [*notes, line]
        asked["population"] = records[0].name if records else population
    notes += [line for line in sum_of_others(found) if line not in found.summary]
    opening, *rest = [line for line in found.summary.split("\n") if not line.startswith(EXTENT_LINES)]
    return replace(
        found,
        summary="\n".join([opening, *extent_lines(found), *rest, *notes]).strip(),
        options={**found.options, **settings.given(), **{k: v for k, v in asked.items() if v is not None}},
    )


def _read_selected(sources: list[Any], settings: Settings, only: Any) -> tuple[Counts, list[str]]:
    """The whole input tells best what its numbers mean. Where other rows spoil it, the selection is read
    alone.
    """
    if not sources:
        raise InputError("There is nothing to read: give at least one file.")
    notes: list[str] = []
    settings = replace(
        settings,
        **{name: value for name, value in source_options(sources).items() if not getattr(settings, name)},
    )
    files = [file for source in sources for file in _open(source, settings, notes)]
    whole, alone = (
        partial(_read_all, files, each, notes) for each in (settings, replace(settings, only=only))
    )
    if not only[0] and np.isinf(only[1:]).all():
        return whole()
    try:
        found, aside = whole()
    except InputError:
        return alone()
    span = next(iter(found.streams.values())).span > 0
    with suppress(InputError):
        days = np.flatnonzero(
            span[select_places(found.places, only[0]) if only[0] else slice(None)].any(axis=0)
        )
        numbers = days + (found.dates[0] - pd.Timestamp(0)).days
        steps = np.diff(days[(numbers >= only[1]) & (numbers <= only[2])])
        if found.period_days == 1 and len(steps) > 2 and steps.min() >= 7:  # Other rows have another pace.
            return alone()
    return found, aside


def _read_all(
    files: list[tuple[Input, list[Sheet]]], settings: Settings, notes: list[str]
) -> tuple[Counts, list[str]]:
    """Every series in the files, and the names of those that are not places ("" for the others)."""
    notes, files = (
        list(notes),
        [(record, [replace(sheet, notes=list(sheet.notes)) for sheet in sheets]) for record, sheets in files],
    )
    several = len([sheet for _, sheets in files for sheet in sheets]) > 1
    parts = [part for _, sheets in files for part in _reports(sheets, settings, several, notes)]
    for stream in STREAMS:
        name = getattr(settings, f"{stream}_column")
        if name is not None and not any(part.sheet.has(name) for part in parts):
            parts[0].sheet.find(name)
    parts = _with_named_streams(parts, settings, notes)
    grid = lay_out(parts, settings, notes)
    counts, stream_lines = interpret(grid, parts, settings, notes)
    records = tuple(record for record, _ in files)
    lines = [
        f"Read {_some_files(list(dict.fromkeys(map(_shape, parts))))}.",
        *stream_lines,
        *(note for part in parts for note in part.sheet.notes),
        *notes,
        *_absent_streams(counts, parts),
        *(f"Credit: {record.credit}" for record in records if record.credit),
    ]
    return replace(counts, summary="\n".join(dict.fromkeys(lines)), inputs=records), grid.aside


def _open(source: Any, settings: Settings, notes: list[str]) -> list[tuple[Input, list[Sheet]]]:
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame | pd.Series):
        return [(describe(pd.DataFrame(source))[0], [frame_sheet(source)])]
    fetched = fetch(source)
    notes += [note for file in fetched for note in file.notes]
    return [(file.record, open_sheets(file.content, file.record.name, settings)) for file in fetched]


def _reports(sheets: list[Sheet], settings: Settings, several: bool, notes: list[str]) -> list[Reports]:
    """Of a workbook or an archive, the sheets that hold counts."""
    parts, refusals = [], []
    for sheet in sheets:
        try:
            if len(sheets) > 1 and settings.date_column and not sheet.has(settings.date_column):
                raise NotCounts(f"{sheet.name} has no column '{settings.date_column}'.")
            parts += read_reports(sheet, settings, several)
        except NotCounts as error:
            refusals.append((len(sheet), str(error)))
            notes.append(f"Skipped {sheet.name}, in which no table of counts was found.")
        except InputError as error:
            raise InputError(f"{error}{' --sheet reads one sheet alone.' * (len(sheets) > 1)}") from None
    if not parts:
        raise InputError(max(refusals)[1])
    if empty := [part for part in parts if not len(part.day)]:
        raise InputError(f"{empty[0].sheet.name} has no counts: their cells are empty.")
    return parts


def _with_named_streams(parts: list[Reports], settings: Settings, notes: list[str]) -> list[Reports]:
    """Decides between cases and deaths where a table's own columns do not say."""
    if settings.holds and len(settings.holds) != len(parts):
        raise InputError(
            f"--holds was given {len(settings.holds)} time(s) for {len(parts)} tables: give it once for each."
        )
    titles = [re.split(r"[/\\]", re.sub(r".*\[", "", part.sheet.name))[-1] for part in parts]
    streams: dict[int, str] = {}
    for at, (part, title) in enumerate(zip(parts, titles, strict=True)):
        if "" not in part.streams:
            continue
        mentioned = set(streams_mentioned(title))
        if {"deaths", "cases"} <= mentioned and "cases" not in words(title):
            mentioned.remove("cases")
        if settings.holds:
            streams[at] = settings.holds[at]
        elif words(title) & {"recovered", "recoveries", "tests", "vaccinations"} and not mentioned:
            raise InputError(
                f"By its name, {title} holds neither cases nor deaths. If it does, say which with --holds."
            )
        elif len(mentioned) == 1:
            streams[at] = mentioned.pop()
    unnamed = [at for at, part in enumerate(parts) if "" in part.streams and at not in streams]
    if len(parts) == len(unnamed) == 2 and np.isin(parts[0].day, parts[1].day).mean() > 0.5:
        sizes = [np.nansum(part.streams[""].values) for part in parts]
        places = [set(part.places.itertuples(index=False)) for part in parts]
        if (places[0] & places[1] or not places[0]) and min(sizes) < max(sizes) / 3:
            streams[int(np.argmin(sizes))] = "deaths"
    named = list(parts)
    for at, part in enumerate(parts):
        if "" in part.streams:
            stream, column = streams.get(at, "cases"), part.streams[""]
            # Names of files say "daily" of totals too, but never "cumulative" of new counts.
            hint = column.hint or ("total" if kind_hint(titles[at]) == "cumulative" else None)
            named[at] = replace(part, streams={stream: column._replace(hint=hint)})
            if at in unnamed:
                notes.append(
                    f"{part.sheet.name} does not say what it counts: taken as {stream} (--holds changes "
                    "that)."
                )
    return named


def _shape(part: Reports) -> str:
    dated = (
        "dates across" if part.timeline.across else f"dates in '{part.sheet.names(part.timeline.columns)}'"
    )
    return f"{part.sheet.name} ({dated})"


def _some_files(shapes: list[str]) -> str:
    return ", ".join(shapes if len(shapes) < 8 else [shapes[0], f"{len(shapes) - 2} more", shapes[-1]])


def _absent_streams(counts: Counts, parts: list[Reports]) -> list[str]:
    lines = []
    for stream in ("cases", "deaths"):
        if stream not in counts.streams:
            is_long = not parts[0].timeline.across
            unused = roles.possible_counts(parts[0].sheet, set(parts[0].used)) if is_long else []
            offer = (
                f" --{stream}-column can name one of: {parts[0].sheet.names(unused, 12)}." if unused else ""
            )
            lines.append(f"No {stream} were found.{offer}")
    return lines
