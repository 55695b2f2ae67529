"""What the report of each command shows, and in which words."""

from collections.abc import Sequence
from dataclasses import dataclass

# Blue against orange, each side darkening outwards, stays distinct in all common forms of colour blindness.
BLUE_TO_ORANGE = ("#174f86", "#4486bd", "#8dbadb", "#cfe2f0", "#fde3b4", "#f8b563", "#db7b1e", "#913f06")
PURPLES = ("#f1e6f3", "#dcc6e4", "#c0a2d3", "#a07cbe", "#7e58a5", "#593685", "#341659")


@dataclass(frozen=True, kw_only=True)
class Panel:
    """One chart of a place. With `breaks`, its estimate can also colour the map and fill the table."""

    title: str
    symbol: str
    estimate: str
    data: str | None = None
    reference: float | None = None
    breaks: Sequence[float] = ()
    colours: Sequence[str] = ()
    signed: bool = False  # may be negative, so never on a log scale
    bars: bool = False  # new counts, drawn on the day of their report
    charted: bool = True
    doubles: bool = False  # a growth rate, so the table adds its doubling time


@dataclass(frozen=True, kw_only=True)
class Layout:
    title: str
    introduction: str
    panels: Sequence[Panel]
    facts: Sequence[str]  # columns of `places` listed under a place's charts
    log: bool = False  # whether the charts start on a log scale


def _new_counts(name: str) -> Panel:
    return Panel(title=f"New {name}", symbol=f"New {name}", estimate="fitted", data="observed", bars=True)


_RT = Panel(
    title="Reproduction number, Rt",
    symbol="Rt",
    estimate="median",
    reference=1,
    breaks=(0.5, 0.7, 0.85, 1, 1.2, 1.5, 2),
    colours=BLUE_TO_ORANGE,
)
_RATIO_FACTS = ("population", "total", "sigma", "dispersion")

LAYOUTS = {
    "fit": Layout(
        title="Transmission and mortality",
        introduction="β is the daily growth rate of total cases, not a contact rate; below 0.018 an outbreak "
        "counts as contained. μ is the day's deaths divided by total cases.",
        panels=(
            Panel(
                title="Growth of total cases, β per day",
                symbol="β",
                estimate="beta",
                reference=0.018,
                breaks=(0.001, 0.003, 0.01, 0.018, 0.03, 0.05, 0.1),
                colours=BLUE_TO_ORANGE,
                doubles=True,
            ),
            Panel(
                title="Mortality, μ per day",
                symbol="μ",
                estimate="mu",
                breaks=(0.00001, 0.00003, 0.0001, 0.0003, 0.001, 0.003),
                colours=PURPLES,
            ),
            Panel(title="Total cases", symbol="Cases", estimate="fitted_cases", data="cases"),
            Panel(title="Total deaths", symbol="Deaths", estimate="fitted_deaths", data="deaths"),
        ),
        facts=("population", "variant", "sigma_beta", "sigma_mu", "sigma_eta"),
        log=True,
    ),
    "rt": Layout(
        title="Reproduction number",
        introduction="Rt is the mean number of people that one case infects. Above 1, new cases grow.",
        panels=(
            _RT,
            Panel(
                title="Probability of growth",
                symbol="Chance of growth",
                estimate="probability_above_one",
                breaks=(0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975),
                colours=BLUE_TO_ORANGE,
                charted=False,
            ),
            _new_counts("cases"),
        ),
        facts=_RATIO_FACTS,
    ),
    "mortality": Layout(
        title="Mortality",
        introduction="δ is deaths per reported case, allowing for the delay from onset to death: 0.01 is 1%. "
        "Cases that were never reported raise it.",
        panels=(
            Panel(
                title="Deaths per case, δ",
                symbol="δ",
                estimate="median",
                breaks=(0.005, 0.01, 0.02, 0.03, 0.05, 0.1),
                colours=PURPLES,
            ),
            _new_counts("deaths"),
        ),
        facts=_RATIO_FACTS,
    ),
    "forecast": Layout(
        title="Forecast",
        introduction="Weekly totals as they are expected to be reported. The map shows each week against the "
        "last one reported.",
        panels=(
            Panel(
                title="Forecast, as a multiple of the last week",
                symbol="Ratio",
                estimate="ratio",
                reference=1,
                breaks=(0.5, 0.7, 0.85, 1, 1.2, 1.5, 2),
                colours=BLUE_TO_ORANGE,
                charted=False,
            ),
            Panel(
                title="Weekly totals, and each one's forecast of a week before",
                symbol="Totals",
                estimate="median",
                data="observed",
            ),
        ),
        facts=("total", "last_week"),
    ),
    "drift": Layout(
        title="A model with a drifting rate",
        introduction="A compartment model, fitted to each place. Rt follows from its rates and its "
        "susceptibles.",
        panels=(
            _RT,
            Panel(title="The drifting parameter", symbol="Parameter", estimate="drift"),
            _new_counts("counts"),
        ),
        facts=("population", "total", "dispersion"),
    ),
    "growth": Layout(
        title="Growth rate from deaths",
        introduction="The daily growth rate of infections, inferred from the deaths that followed and dated "
        "by the day of infection. Above 0, infections grow.",
        panels=(
            Panel(
                title="Growth rate per day",
                symbol="Growth",
                estimate="growth",
                reference=0,
                breaks=(-0.05, -0.025, -0.01, 0, 0.01, 0.025, 0.05),
                colours=BLUE_TO_ORANGE,
                signed=True,
                doubles=True,
            ),
            _new_counts("deaths"),
        ),
        facts=("population", "total", "peak_growth", "peak_date", "mean_growth"),
    ),
}

# Worst first.
ATTENTION = {
    "failed": "The fit found no answer.",
    "regularised": "The data alone did not settle the fit, so it leans on a prior.",
    "boundary": "A parameter ran to its limit and is held there.",
    "too_little_data": "There is not enough to estimate from.",
}

# Columns of `places` that record how counts were mended, listed only for the places where they were.
CLEANING = {
    "retracted": "counts taken back",
    "frozen_days": "days frozen",
    "backlog": "backlog spread back",
    "opening": "opening total set aside",
}
