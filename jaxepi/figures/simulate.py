"""Figures of the regional simulator's runs, and the panels that a calibration's figures share."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.analyses.result import Result
from jaxepi.errors import unknown_name
from jaxepi.figures.style import GREY, band, date_axis, escape, new_figure, plain_numbers
from jaxepi.tables.places import select_places

MOST_PANELS = 12
_MOST_PATHS = 10
TITLES = {
    "incidence": "New cases a day",
    "positives": "Positive tests a day",
    "admissions": "Admissions a day",
    "beds": "Hospital beds in use",
    "ward": "Ward beds in use",
    "icu": "Intensive-care beds in use",
}


def by_place(result: Result, table: pd.DataFrame, place: Any) -> dict[str, pd.DataFrame]:
    """The table's rows for each place asked for, or else for the most populous, by the place's name."""
    columns = result.run["place_columns"]
    places = table[columns].drop_duplicates()
    if place is None:
        sizes = places.merge(result.places, how="left", on=columns)["population"].fillna(math.inf)
        places = places.iloc[sizes.nlargest(MOST_PANELS).index.sort_values()]
    else:
        places = places.iloc[select_places(places, place)]
    shared = places[columns[-1]].duplicated(keep=False)
    return {
        f"{row[-1]} ({row[0]})" if twice else row[-1]: table[table[columns[0]] == row[0]]
        for row, twice in zip(places.itertuples(index=False), shared, strict=True)
    }


def panel_grid(names: list[str], title: str, *, dated: bool = True) -> tuple[Figure, list[Axes]]:
    columns = 1 if len(names) == 1 else 2 if len(names) <= 4 else 3
    rows = math.ceil(len(names) / columns)
    size = (8, 4.2) if len(names) == 1 else (1.5 + 3.8 * columns, 0.9 + 2.3 * rows)
    figure, panels = new_figure(rows, columns, title=title, size=size, share_x=False)
    for panel, name in zip(panels, names, strict=False):
        panel.set_title(escape(name), loc="left", fontsize="medium")
        panel.yaxis.set_major_formatter(plain_numbers())
        if dated:
            date_axis(panel)
    for spare in panels[len(names) :]:
        spare.remove()
    return figure, panels[: len(names)]


def quantity_rows(result: Result, quantity: str) -> pd.DataFrame:
    if quantity not in (known := result.daily["quantity"].unique().tolist()):
        raise unknown_name("quantity", quantity, known)
    return result.daily[result.daily["quantity"] == quantity]


def median_band(result: Result, panel: Axes, rows: pd.DataFrame, **style: Any) -> None:
    label = f"Median and {100 * result.run['options']['level']:g}% interval"
    band(panel, rows["date"], rows["median"], rows["lower"], rows["upper"], **{"label": label} | style)


def trajectories(result: Result, *, quantity: str = "incidence", place: Any = None) -> Figure:
    """The first few runs of each region, over the median and interval of them all."""
    summaries = by_place(result, quantity_rows(result, quantity), place)
    paths = by_place(result, result.trajectories[result.trajectories["run"] <= _MOST_PATHS], place)
    figure, panels = panel_grid(list(summaries), f"Simulated: {TITLES.get(quantity, quantity).lower()}")
    for panel, (name, rows) in zip(panels, summaries.items(), strict=True):
        for run, path in paths[name].groupby("run"):
            panel.plot(
                path["date"], path[quantity], color=GREY, linewidth=0.5, label="Single runs" * (run == 1)
            )
        median_band(result, panel, rows)
        panel.set_ylim(bottom=0)
    panels[0].legend(frameon=False, fontsize="small")
    return figure


PLOTS = {"trajectories": trajectories}
