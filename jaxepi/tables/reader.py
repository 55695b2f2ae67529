"""Reads counts in the long, cumulative layout."""

import gzip
import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.tables.counts import Counts, Stream
from jaxepi.tables.places import place_labels, select_places
from jaxepi.tables.sources import describe, fetch
from jaxepi.tables.vocabulary import names_places


def read(source: Any, *, through: Any = None, place: Any = None, **options: Any) -> Counts:
    if isinstance(source, list):
        source = source[0]
    if isinstance(source, Counts):
        counts = source
    else:
        table = source
        if not isinstance(source, pd.DataFrame):
            content = fetch(source)[0].content
            content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
            table = pd.read_csv(io.BytesIO(content), dtype={"fips": str})
        if "county" in table:
            table = table[table["county"] != "Unknown"]
        ids = [name for name in table if names_places(name)]
        keys = table[ids].fillna("").astype(str)
        rows = keys.groupby(ids, sort=False).ngroup().to_numpy() if ids else np.zeros(len(table), int)
        places = keys.iloc[np.unique(rows, return_index=True)[1]].reset_index(drop=True)
        when = pd.to_datetime(table["date"])
        dates = pd.date_range(when.min(), when.max())
        streams: dict[str, Any] = {}
        for name in ("cases", "deaths", "imported"):
            for column in (name, f"total_{name}", f"new_{name}"):
                if column in table:
                    grid = np.full((len(places), len(dates)), np.nan)
                    grid[rows, (when - dates[0]).dt.days] = table[column]
                    streams[name] = (Stream.from_new if "new" in column else Stream.from_totals)(grid)
        counts = Counts(places, place_labels(places), dates, inputs=tuple(describe(source)), **streams)
    rows = select_places(counts.places, place) if place else np.arange(len(counts.places))
    days = slice(None if through is None else int((counts.dates <= pd.Timestamp(through)).sum()))
    rows = rows[sum(s.span[rows, days].sum(axis=1) for s in counts.streams.values()) > 0]
    return replace(
        counts,
        places=counts.places.iloc[rows].reset_index(drop=True),
        labels=[counts.labels[row] for row in rows],
        dates=counts.dates[days],
        **{name: stream.take(rows, days) for name, stream in counts.streams.items()},
    )
