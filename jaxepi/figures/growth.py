"""Figures of `growth`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxepi.analyses.shared.result import Result
from jaxepi.errors import InputError, check_choice
from jaxepi.figures import style
from jaxepi.figures.places import Names, one_place, some_places
from jaxepi.figures.renewal import draw_counts


def estimate(result: Result, *, place: Names = None) -> Figure:
    """One place's growth rate by day of infection, above its deaths by day of report."""
    chosen = one_place(result, place)
    figure, (top, bottom) = style.new_figure(2, title=chosen.label)
    daily = chosen.rows()
    _draw_curves(top, result, [(f"estimate and {result.run['options']['level'] * 100:g}% interval", daily)])
    top.legend(frameon=False)
    draw_counts(bottom, daily, "deaths")
    return figure


def compare(result: Result, *, place: Names = None) -> Figure:
    """The growth rates of several places, by default the largest."""
    return _overlaid(result, [(each.label, each.rows()) for each in some_places(result, place, most=4)])


def groups(result: Result) -> Figure:
    """The growth rate of each group's summed deaths."""
    if "groups" not in result.tables:
        raise InputError("This result has no groups. Run it again with --group COLUMN.")
    return _overlaid(result, list(result.groups.groupby("group")))


def regression(result: Result, *, term: str | None = None) -> Figure:
    """Each place's peak or mean growth against one term (by default the first), with the fitted slope."""
    if "regression" not in result.tables:
        raise InputError("This result has no regression. Run it again with --covariates FILE.")
    terms, summary = result.run["options"]["terms"], result.run["options"]["summary"]
    term = terms[0] if term is None else term
    check_choice("term", term, terms)
    shown = result.places.dropna(subset=[f"{summary}_growth", *(t for t in terms if t in result.places)])
    values, se = shown[f"{summary}_growth"], shown[f"{summary}_growth_se"]
    coefficients = result.regression.set_index("term")

    figure, (panel,) = style.new_figure()
    if term in coefficients.index:
        position, row = shown[term].to_numpy(float), coefficients.loc[term]
        weights = 1 / (se**2 + row["residual_sd"] ** 2)
        ends = np.array([position.min(), position.max()])
        centre = np.average(position, weights=weights), np.average(values, weights=weights)
        label = f"slope {row['estimate']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
        panel.plot(ends, centre[1] + row["estimate"] * (ends - centre[0]), color=style.VERMILION, label=label)
        panel.legend(frameon=False)
    else:
        codes, names = pd.factorize(shown[term], sort=True)
        position = codes + (np.arange(len(codes)) % 11 - 5) / 20
        panel.set_xticks(range(len(names)), map(style.escape, names), rotation=90 * (len(names) > 5))
    bars: dict[str, Any] = {
        "color": style.BLUE,
        "ecolor": style.SKY,
        "elinewidth": 0.6,
        "markersize": 3,
        "zorder": 1,
    }
    panel.errorbar(position, values, _score(result) * se, fmt="o", **bars)
    panel.set(xlabel=style.escape(term), ylabel=f"{summary.capitalize()} growth a day")
    return figure


def _overlaid(result: Result, curves: list[tuple[str, pd.DataFrame]]) -> Figure:
    figure, (panel,) = style.new_figure()
    _draw_curves(panel, result, curves)
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return figure


def _draw_curves(panel: Axes, result: Result, curves: list[tuple[str, pd.DataFrame]]) -> None:
    for index, (label, daily) in enumerate(curves):
        rate, margin = daily["growth"], _score(result) * daily["growth_se"]
        colour = style.line_style(index)["color"]
        style.band(
            panel, daily["date"], rate, rate - margin, rate + margin, colour=colour, label=style.escape(label)
        )
    panel.axhline(0, color=style.BLACK, linewidth=0.8, linestyle="--")
    panel.set_ylabel("Growth of infections a day")
    style.date_axis(panel)


def _score(result: Result) -> float:
    return float(ndtri((1 + result.run["options"]["level"]) / 2))


PLOTS = {"estimate": estimate, "compare": compare, "regression": regression, "groups": groups}
