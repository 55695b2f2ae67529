"""Figures of `rt` and `mortality`."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxepi.analyses.shared.result import Result
from jaxepi.errors import InputError
from jaxepi.figures import style
from jaxepi.figures.forecast import draw_fan, nowcast
from jaxepi.figures.places import Names, one_place, some_places


def estimate(result: Result, *, place: Names = None) -> Figure:
    """One place's estimate with its interval, above the counts behind it."""
    chosen = one_place(result, place)
    daily = chosen.rows()
    figure, (top, bottom) = style.new_figure(2, title=chosen.label)
    label = f"median and {result.run['options']['level'] * 100:g}% interval"
    style.band(top, daily["date"], daily["median"], daily["lower"], daily["upper"], label=label)
    if daily["mostly_prior"].any():
        shade: dict[str, Any] = {
            "transform": top.get_xaxis_transform(),
            "color": style.GREY,
            "alpha": 0.15,
            "linewidth": 0,
        }
        top.fill_between(daily["date"], 0, 1, where=daily["mostly_prior"], label="mostly prior", **shade)
    _ratio_axis(top, result, daily)
    top.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    draw_counts(bottom, daily, _outcome(result))
    return figure


def compare(result: Result, *, place: Names = None) -> Figure:
    """The medians of several places, by default the largest, where the data inform them."""
    chosen = some_places(result, place, most=6)
    figure, (panel,) = style.new_figure()
    tables = [each.rows() for each in chosen]
    for index, (each, daily) in enumerate(zip(chosen, tables, strict=True)):
        median = daily["median"].mask(daily["mostly_prior"])
        panel.plot(daily["date"], median, label=style.escape(each.label), **style.line_style(index))
    _ratio_axis(panel, result, pd.concat(tables))
    style.date_axis(panel)
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    return figure


def forecast(result: Result, *, place: Names = None) -> Figure:
    """One place's weekly totals, and their forecast with 50% and 95% intervals."""
    if "forecast" not in result.tables:
        raise InputError("This result has no forecast. Run it again with --forecast DAYS.")
    chosen = one_place(result, place)
    daily = chosen.rows()
    if (weeks := chosen.rows("forecast")["week_ending"]).empty:
        raise InputError(f"{chosen.label} has no forecast: its series is too short.")
    observed = daily.set_index("report_date" if "report_date" in daily else "date")["observed"]
    days = pd.date_range(observed.index[0], weeks.min() - pd.Timedelta(days=7))
    weekly = observed.reindex(days).fillna(0).rolling(7).sum()[::-7][::-1]

    return draw_fan(chosen, weekly, _outcome(result))


def draw_counts(panel: Axes, daily: pd.DataFrame, what: str) -> None:
    """Reported counts, and the expected ones if the table has them, on the days they were reported."""
    dates = daily["report_date" if "report_date" in daily else "date"]
    panel.plot(dates, daily["observed"], ".", color=style.GREY, markersize=3, label="reported")
    if "fitted" in daily:
        shown = daily["fitted"].notna() | ("fitted_daily" not in daily)
        panel.plot(dates[shown], daily["fitted"][shown], color=style.VERMILION, linewidth=1, label="expected")
    panel.set(ylabel=f"New {what}", ylim=(0, None))
    panel.yaxis.set_major_formatter(style.plain_numbers())
    panel.legend(frameon=False, loc="best")
    style.date_axis(panel)


def _outcome(result: Result) -> str:
    return "cases" if result.command == "rt" else "deaths"


def _ratio_axis(panel: Axes, result: Result, daily: pd.DataFrame) -> None:
    # Days that are mostly prior, and a few wild first ones, would flatten the rest.
    informed = daily if daily["mostly_prior"].all() else daily[~daily["mostly_prior"]]
    top = 1.3 * informed["upper"].quantile(0.95)
    if result.command == "rt":
        panel.axhline(1, color=style.BLACK, linewidth=0.8, linestyle="--")
        panel.set(ylabel="Reproduction number", ylim=(0, max(top, 1.5)))
    else:
        panel.set(ylabel="Deaths per case", ylim=(0, top))
        panel.yaxis.set_major_formatter(PercentFormatter(1))


PLOTS = {"estimate": estimate, "compare": compare, "forecast": forecast, "nowcast": nowcast}
