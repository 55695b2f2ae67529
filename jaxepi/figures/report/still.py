"""The reports of `scenario`, `simulate` and `calibrate`: figures and small tables, with no script."""

import base64
import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from jaxepi.analyses.shared.result import Result
from jaxepi.errors import InputError
from jaxepi.figures.report.sections import table_html
from jaxepi.figures.words import Words

_MOST_ROWS, _DOTS_AN_INCH = 200, 110
_HIDDEN = ("peak_at_edge", "nll", "estimate_se", "ess", "answer", "weekly")


class Part(NamedTuple):
    """It is shown if the result has the table `needs`."""

    title: str
    needs: str
    text: str = ""
    figure: dict[str, Any] | None = None
    rows: Callable[[Result], pd.DataFrame] | None = None


def _whole(name: str) -> Callable[[Result], pd.DataFrame]:
    return lambda result: result.tables[name]


def _last_places(result: Result) -> pd.DataFrame:
    """The total of all regions, or the only one."""
    keys = result.run["place_columns"]
    rows = result.forecast.merge(result.places[keys].tail(1))
    return rows[["quantity", "date", "median", "lower", "upper"]]


PARTS: dict[str, tuple[Any, ...]] = {
    "scenario": (
        "Scenarios",
        Part("What happens", "outcomes", figure={"kind": "course"}, rows=_whole("outcomes")),
        Part(
            "By group",
            "outcomes_by_group",
            "Shares are of each group's own people.",
            {"kind": "groups"},
            _whole("outcomes_by_group"),
        ),
        Part("The fit", "estimates", figure={"kind": "fit"}, rows=_whole("estimates")),
        Part("Uncertainty", "intervals", rows=_whole("intervals")),
        Part("Where the uncertainty comes from", "sobol", figure={"kind": "sobol"}),
        Part(
            "Stochastic runs",
            "runs",
            "Chance alone, with the parameters as they are.",
            {"kind": "runs"},
            _whole("extinction"),
        ),
        Part("What is enough", "least", rows=lambda result: result.least[["scenario", "message"]]),
        Part("The weekly plan", "plan", figure={"kind": "plan"}),
        Part("The sweep", "sweep", figure={"kind": "sweep"}),
        Part("What matters most", "sensitivities", "For the first scenario.", {"kind": "tornado"}),
    ),
    "simulate": (
        "Simulated epidemics",
        Part("New cases", "daily", figure={"quantity": "incidence"}),
        Part("Hospital beds", "daily", figure={"quantity": "beds"}),
    ),
    "calibrate": (
        "Calibration",
        Part("The model against the data", "daily", figure={"kind": "fit"}),
        Part(
            "The reproduction number",
            "posterior",
            figure={"kind": "r"},
            rows=lambda result: result.posterior.drop(columns=["mean", "sd"]),
        ),
        Part("Forecast", "forecast", "It assumes that nothing changes.", {"kind": "forecast"}, _last_places),
        Part(
            "Has it settled?",
            "convergence",
            "The intervals should have stopped narrowing.",
            {"kind": "convergence"},
        ),
    ),
}


def title(result: Result) -> str:
    return PARTS[result.command][0]


def parts(result: Result) -> Iterator[str]:
    words = Words(result)
    for part in PARTS[result.command][1:]:
        if len(result.tables.get(part.needs, ())):
            text = f'<p class="aside">{escape(part.text)}</p>' * bool(part.text)
            picture = _picture(result, part) if part.figure else ""
            rows = _in_words(part.rows(result), words) if part.rows else ""
            yield f'<section class="card"><h2>{escape(part.title)}</h2>{text}{picture}{rows}</section>'


def _picture(result: Result, part: Part) -> str:
    from jaxepi.figures.plot import plot

    with suppress(InputError), io.BytesIO() as file:  # As for a sweep of three parameters, which has none.
        plot(result, **part.figure or {}).savefig(file, format="png", dpi=_DOTS_AN_INCH)
        source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
        return f'<img alt="Figure: {escape(part.title)}" src="{source}">'
    return ""


def _in_words(table: pd.DataFrame, words: Words) -> str:
    more = f'<p class="aside">The first {_MOST_ROWS} of {len(table):,} rows.</p>' * (len(table) > _MOST_ROWS)
    table = table.drop(columns=[name for name in table if name in _HIDDEN or (table[name] == "").all()])[
        :_MOST_ROWS
    ]
    named = {
        name: table[name].astype(str).map(words)
        for name in ("parameter", "outcome", "quantity")
        if name in table
    }
    table = table.assign(**named).rename(columns=words)
    return f'<div class="scrolls" tabindex="0">{table_html(table)}</div>{more}'
