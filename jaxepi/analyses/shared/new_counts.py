"""What the analyses of new counts share: checks of the input, and the table of places."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.arrays import Columns
from jaxepi.batch import over_series
from jaxepi.errors import InputError
from jaxepi.models.series.cleaning import CHANGES
from jaxepi.models.series.estimates import Estimates, Reports
from jaxepi.status import labels
from jaxepi.tables.counts import Counts, Stream, place_table


def need_stream(counts: Counts, name: str, command: str) -> Stream:
    if name not in counts.streams:
        raise InputError(
            f"{command} needs {name}, and the input has none. Add their file, or name their column "
            f"with --{name}-column."
        )
    return counts.streams[name]


def need_days(counts: Counts, method: str, instead: str) -> None:
    if counts.period_days != 1:
        raise InputError(
            f"The {method} method needs daily counts, and these are weekly. Use --method {instead}."
        )


def over_places(
    estimate: Callable[[dict[str, Reports]], Estimates],
    streams: Mapping[str, Stream],
    *,
    progress: bool,
    **how: Any,
) -> Estimates:
    reports = {name: Reports(stream.new, stream.span) for name, stream in streams.items()}
    started = np.maximum.accumulate(next(iter(reports.values())).new > 0, axis=1)
    # A place with no counts still has its days to clean and store.
    work = started.sum(axis=1) + started.shape[1] // 8 + 1
    return over_series(estimate, reports, work, progress="Fitting places" if progress else None, **how)


def places_table(counts: Counts, stream: Stream, columns: Columns) -> pd.DataFrame:
    """Status first and the cleaning last."""
    columns = dict(columns)
    head = {"status": labels(columns.pop("status")), "message": columns.pop("message")}
    if counts.population is not None:
        head["population"] = counts.population
    changes = {name: columns.pop(name) for name in CHANGES}
    return place_table(counts, {**head, "total": np.nansum(stream.new, axis=1), **columns, **changes})


def cleaning_notes(columns: Columns) -> list[str]:
    what = ("falling totals", "frozen runs", "backlogs", "opening totals")
    touched = [
        f"{kind} in {count:,} place{'s' * (count > 1)}"
        for kind, name in zip(what, CHANGES, strict=True)
        if (count := int(np.count_nonzero(columns[name])))
    ]
    if not touched:
        return []
    return [f"Mended {', '.join(touched)}. The places table has the amounts; --no-clean turns this off."]
