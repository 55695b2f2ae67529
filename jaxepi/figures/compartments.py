"""Figures of scenarios: the course of the epidemic, what matters most, sweeps, plans and fits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.analyses.shared.result import Result
from jaxepi.errors import InputError, unknown_name
from jaxepi.figures.places import Names, one_place
from jaxepi.figures.renewal import draw_counts
from jaxepi.figures.style import (
    BLACK,
    BLUE,
    GREY,
    VERMILION,
    band,
    escape,
    line_style,
    new_figure,
    plain_numbers,
)
from jaxepi.figures.words import Words

_MOST_BARS = 17


def course(result: Result) -> Figure:
    """The load of every scenario against capacity, with the susceptibles and Rt beneath."""
    figure, panels = new_figure(3, size=(8.5, 8))
    options = result.run["options"]
    susceptible = options.get("susceptible") or options["compartments"][:1]
    columns = {options["load"]: 1, "+".join(susceptible): 100, "rt": 1}
    bands = result.tables.get("bands")
    for index, (name, rows) in enumerate(_while_active(result, result.daily).groupby("scenario", sort=False)):
        style = line_style(index)
        for panel, (column, scale) in zip(panels, columns.items(), strict=True):
            panel.plot(
                rows["day"],
                scale * rows[susceptible if scale == 100 else [column]].sum(axis=1, skipna=False),
                label=escape(name),
                **style,
            )
            if bands is not None:
                spread = bands[(bands["scenario"] == name) & (bands["series"] == column)][: len(rows)]
                limits = scale * spread["lower"], scale * spread["upper"]
                panel.fill_between(spread["day"], *limits, color=style["color"], alpha=0.15, linewidth=0)
    _capacity_lines(result, panels[0])
    panels[2].axhline(1, color=GREY, linewidth=1)
    for panel, label in zip(panels, (_words(result, options["load"]), "Susceptible (%)", "Rt"), strict=True):
        panel.set(ylabel=label, ylim=(0, None))
        panel.margins(x=0)
    panels[0].legend(
        frameon=False, title=None if bands is None else f"Shaded: {options['level']:.0%} intervals"
    )
    panels[2].set_xlabel("Day")
    return figure


def compartments(result: Result, scenario: str | None = None) -> Figure:
    """Every compartment of one scenario, on a logarithmic scale."""
    name, rows = _rows(result, "daily", scenario)
    figure, (panel,) = new_figure(title=name)
    rows = _while_active(result, rows)
    for index, column in enumerate(result.run["options"]["compartments"]):
        panel.plot(rows["day"], 100 * rows[column], label=_words(result, column), **line_style(index))
    panel.set(xlabel="Day", ylabel="Share of the population (%)", yscale="log", ylim=(1e-4, 150))
    panel.yaxis.set_major_formatter(plain_numbers())
    figure.legend(loc="outside right center", frameon=False)
    return figure


def groups(result: Result, scenario: str | None = None) -> Figure:
    """Each group's load, and its susceptibles."""
    (name, rows), options = _rows(result, "daily_by_group", scenario), result.run["options"]
    figure, (above, below) = new_figure(2, title=name, size=(8.5, 6))
    by_group = _while_active(result, rows).groupby("group", sort=False)
    for index, (group, days) in enumerate(by_group):
        # Many groups are usually in an order, such as that of age.
        style = (
            line_style(index)
            if by_group.ngroups <= 6
            else {"color": colormaps["viridis"](index / by_group.ngroups)}
        )
        above.plot(days["day"], days[options["load"]], label=escape(group), **style)
        below.plot(days["day"], 100 * days[options["susceptible"]].sum(axis=1), **style)
    above.set(ylabel=_words(result, options["load"]), ylim=(0, None))
    below.set(xlabel="Day", ylabel="Susceptible (%)", ylim=(0, None))
    figure.legend(
        loc="outside right center", frameon=False, fontsize="small", ncols=1 + by_group.ngroups // 25
    )
    return figure


def runs(result: Result, scenario: str | None = None) -> Figure:
    """The spread of the stochastic runs about the equations, and how many each run infects."""
    (name, rows), load = _rows(result, "run_bands", scenario), result.run["options"]["load"]
    figure, (course, sizes) = new_figure(1, 2, title=name, size=(9.5, 4), share_x=False)
    exact = _while_active(result, _rows(result, "daily", name)[1])
    rows = rows[rows["series"] == load][: 3 * len(exact) // 2]
    band(
        course,
        rows["day"],
        rows["median"],
        rows["lower"],
        rows["upper"],
        label=f"Median and {result.run['options']['level']:.0%} of runs",
    )
    course.plot(exact["day"], exact[load], "--", color=VERMILION, label="The equations")
    course.set(xlabel="Day", ylabel=_words(result, load), ylim=(0, None))
    course.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    sizes.hist(_rows(result, "runs", name)[1]["infections"], 40, color=BLUE)
    sizes.set(xlabel="Infections in all", ylabel="Runs")
    sizes.locator_params(axis="x", nbins=4)
    sizes.xaxis.set_major_formatter("{x:,.0f}")
    return figure


def drift(result: Result, *, place: Names = None) -> Figure:
    """One place's drifting parameters and its Rt, above the counts behind them."""
    chosen, options = one_place(result, place), result.run["options"]
    daily, names = chosen.rows(), [*options["drift"], "rt"]
    figure, panels = new_figure(len(names) + 1, title=chosen.label, size=(8.5, 2.3 * len(names) + 2.6))
    for panel, name in zip(panels, names, strict=False):
        band(panel, daily["date"], daily[name], daily[f"{name}_lower"], daily[f"{name}_upper"])
        panel.set(
            ylabel=_words(result, name) if name in (*options["labels"], "rt") else escape(name),
            ylim=(0, 1.3 * daily[f"{name}_upper"].quantile(0.95)),
        )
    panels[-2].axhline(1, color=GREY, linewidth=1)
    draw_counts(panels[-1], daily, options["series"])
    return figure


def tornado(result: Result, outcome: str | None = None, scenario: str | None = None) -> Figure:
    """Elasticities, largest first. A parameter at zero has none; the table has its derivative."""
    name, rows = _rows(result, "sensitivities", scenario)
    outcome = _outcome(result, outcome)
    rows = rows[(rows["outcome"] == outcome) & (rows["elasticity"].abs() > 1e-9)]
    rows = rows.sort_values("elasticity", key=abs)[-_MOST_BARS:]
    figure, (panel,) = new_figure(
        title=f"{_words(result, outcome)}: {name}", size=(8, 1.8 + 0.28 * len(rows))
    )
    colours = np.where(rows["elasticity"] > 0, VERMILION, BLUE)
    bars = panel.barh(
        [_words(result, label) for label in rows["parameter"]], rows["elasticity"], color=colours
    )
    panel.bar_label(bars, fmt="%+.2g", padding=3, fontsize="small")
    panel.axvline(0, color=BLACK, linewidth=0.8)
    panel.margins(x=0.15)
    panel.set_xlabel("Change in the outcome (%) for 1% more of the parameter")
    return figure


def sweep(result: Result, outcome: str | None = None, scenario: str | None = None) -> Figure:
    """A curve for one swept parameter, a heat map for two."""
    name, rows = _rows(result, "sweep", scenario)
    outcome, options = _outcome(result, outcome), result.run["options"]
    swept = [
        c for c in rows.columns[1 : rows.columns.get_loc(options["outcomes"][0])] if rows[c].nunique() > 1
    ]
    if len(swept) not in (1, 2):
        raise InputError(
            f"The figure shows a sweep of one or two parameters, and this one varies {len(swept)}."
        )
    is_peak = outcome == options["outcomes"][-2]
    figure, (panel,) = new_figure(title=name if len(swept) == 2 else None, size=(8, 5.5))
    panel.set_xlabel(_words(result, swept[0]))
    if len(swept) == 1:
        curves = (result.sweep if scenario is None else rows).groupby("scenario", sort=False)
        for index, (label, points) in enumerate(curves):
            points = points.sort_values(swept[0])
            panel.plot(points[swept[0]], points[outcome], label=escape(label), **line_style(index))
        if is_peak:
            _capacity_lines(result, panel)
        panel.set_ylabel(_words(result, outcome))
        panel.legend(frameon=False)
    else:
        values = _rows(result, "parameters", name)[1].set_index("parameter")["value"]
        _heat_map(result, figure, panel, rows, swept, outcome, values["capacity"] if is_peak else np.inf)
    return figure


def _heat_map(
    result: Result,
    figure: Figure,
    panel: Axes,
    rows: pd.DataFrame,
    swept: list[str],
    outcome: str,
    capacity: float,
) -> None:
    x, y = swept
    if rows[x].nunique() * rows[y].nunique() > len(rows):
        colours: Any = panel.scatter(rows[x], rows[y], c=rows[outcome], s=12)
    else:
        grid = rows.pivot_table(outcome, index=y, columns=x, dropna=False)
        colours = panel.pcolormesh(grid.columns, grid.index, grid, shading="nearest", rasterized=True)
        if rows[outcome].min() < capacity < rows[outcome].max():
            line = panel.contour(grid.columns, grid.index, grid, [capacity], colors="white")
            panel.clabel(line, fmt=f"capacity, {capacity:,.0f}")
    if (edge := rows[rows["peak_at_edge"]]).size:
        panel.plot(edge[x], edge[y], ".", color=GREY, markersize=2, label="Peak on the first or last day")
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, markerscale=3)
    panel.set_ylabel(_words(result, y))
    panel.grid(False)
    figure.colorbar(colours, label=_words(result, outcome))


def sobol(result: Result, outcome: str | None = None, scenario: str | None = None) -> Figure:
    """The share of an outcome's variance that each uncertain parameter explains."""
    name, rows = _rows(result, "sobol", scenario)
    outcome = _outcome(result, outcome)
    rows = rows[rows["outcome"] == outcome].sort_values("total")
    figure, (panel,) = new_figure(title=f"{_words(result, outcome)}: {name}", size=(8, 2 + 0.45 * len(rows)))
    places = np.arange(len(rows))
    for shift, column, label in ((0.2, "first_order", "Alone"), (-0.2, "total", "With its interactions")):
        panel.barh(places + shift, rows[column], 0.4, xerr=rows[f"{column}_se"], label=label)
    panel.set_yticks(places, [_words(result, label) for label in rows["parameter"]])
    panel.set_xlabel("Share of the variance, with one standard error")
    panel.legend(frameon=False, loc="lower right")
    return figure


def plan(result: Result, scenario: str | None = None) -> Figure:
    """A week-by-week plan under the load that it gives."""
    name, weeks = _rows(result, "plan", scenario)
    figure, (above, below) = new_figure(2, title=name)
    days, load = _while_active(result, _rows(result, "daily", name)[1]), result.run["options"]["load"]
    above.plot(days["day"], days[load])
    _capacity_lines(result, above)
    above.set(ylabel=_words(result, load), ylim=(0, None), xlim=(0, days["day"].max()))
    below.stairs(
        weeks["value"], [*weeks["start"], weeks["end"].max()], baseline=None, color=VERMILION, linewidth=1.6
    )
    below.set(xlabel="Day", ylabel=_words(result, weeks["parameter"].iloc[0]))
    return figure


def fit(result: Result) -> Figure:
    """The counts and their fitted means, inside the range in which a count is expected."""
    series = _table(result, "fitted").groupby("series", sort=False)
    figure, panels = new_figure(series.ngroups)
    for panel, (name, rows) in zip(panels, series, strict=True):
        label = f"Fitted, with the {result.run['options']['level']:.0%} range of a count"
        band(panel, rows["day"], rows["fitted"], rows["lower"], rows["upper"], label=label)
        panel.plot(rows["day"], rows["observed"], ".", color=BLACK, markersize=3, label="Observed")
        panel.set_ylabel(_words(result, name))
    panels[0].legend(frameon=False)
    panels[-1].set_xlabel("Day")
    return figure


def _table(result: Result, name: str) -> pd.DataFrame:
    if name not in result.tables:
        option = {
            "sobol": "uncertain",
            "plan": "least, with weekly = true",
            "fitted": "fit",
            "run_bands": "runs",
            "daily_by_group": "groups, in the model",
        }.get(name, name)
        raise InputError(f"This result has no table '{name}' to draw. It comes from the option {option}.")
    return result.tables[name]


def _rows(result: Result, table: str, scenario: str | None) -> tuple[str, pd.DataFrame]:
    rows = _table(result, table)
    names = list(rows["scenario"].unique())
    if scenario is not None and scenario not in names:
        raise unknown_name("scenario", scenario, names)
    name = names[0] if scenario is None else scenario
    return name, rows[rows["scenario"] == name]


def _outcome(result: Result, outcome: str | None) -> str:
    names = result.run["options"]["outcomes"]
    if outcome is not None and outcome not in names:
        raise unknown_name("outcome", outcome, names)
    return outcome or names[-2]


def _while_active(result: Result, daily: pd.DataFrame) -> pd.DataFrame:
    """Without the long tail in which nothing more happens."""
    load = daily[result.run["options"]["load"]]
    last = daily["day"][load >= 2e-3 * load.groupby(daily["scenario"]).transform("max")].max()
    return daily[~(daily["day"] > 1.1 * last + 10)]


def _capacity_lines(result: Result, panel: Axes) -> None:
    values = result.parameters.query("parameter == 'capacity'")["value"]
    for capacity in values[np.isfinite(values)].unique():
        panel.axhline(capacity, color=BLACK, linestyle="--", linewidth=1)
        place = panel.get_yaxis_transform()
        panel.text(0.99, capacity, f"Capacity, {capacity:,.0f}", transform=place, ha="right", va="bottom")
        panel.set_ylim(top=max(panel.get_ylim()[1], 1.15 * capacity))


def _words(result: Result, name: object) -> str:
    return escape(Words(result)(name))


PLOTS = {
    draw.__name__: draw for draw in (course, compartments, groups, runs, tornado, sweep, sobol, plan, fit)
}
DRIFT = {"drift": drift}
