"""`jaxepi.forecast`: the coming weeks' totals of every place."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxepi.analyses.forecast import backtest as earlier
from jaxepi.analyses.forecast.hub import SATURDAY, hub_table
from jaxepi.analyses.forecast.round import Forecaster, Round, reported_weeks
from jaxepi.analyses.shared import new_counts
from jaxepi.analyses.shared.forecasts import forecast_table, look_like_shares
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.arrays import Floats
from jaxepi.entries import as_whole
from jaxepi.errors import InputError, check_choice
from jaxepi.models.forecast.quantiles import at
from jaxepi.models.series.estimates import verdicts
from jaxepi.status import labels
from jaxepi.tables import Counts
from jaxepi.tables.counts import Stream, daily_table, place_table

_MOST_WEEKS, _MOST_HEADLINES = 8, 3
_INTERVAL = {"lower": 0.025, "median": 0.5, "upper": 0.975}


def forecast(
    data: Any,
    *,
    weeks: int = 4,
    outcome: Literal["cases", "deaths"] | None = None,
    pool: str = "all",
    hub: str | None = None,
    reference_date: Any = None,
    backtest: int = 0,
    clean: bool = True,
    unfinished: int | None = None,
    completeness: Sequence[float] | None = None,
    through: Any = None,
    as_of: Any = None,
    report_column: str | None = None,
    place: Any = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Quantiles of each place's totals in the next `weeks`, in the table `forecast`.

    The `outcome` is cases if the input has them. Places learn from "all" others, from those with the same
    value in the column that `pool` names, or from "none". `hub` names a hub's target, and adds the table to
    submit. `backtest` forecasts so many earlier weeks too, and gives their `scores`. The other options are
    those of `rt`.
    """
    weeks, backtest = as_whole("weeks", weeks, 1, _MOST_WEEKS), as_whole("backtest", backtest, 0, 520)
    if hub is None and reference_date is not None:
        raise InputError("--reference-date is for a hub's file: name its target with --hub.")
    if hub is not None and not (isinstance(hub, str) and hub.strip()):
        raise InputError("--hub needs the name of the hub's target, such as 'wk inc flu hosp'.")
    reading = {"through": through, "as_of": as_of, "report_column": report_column, "place": place}
    counts, groups = new_counts.read_in_groups(data, pool, **reading)
    new_counts.refuse_months(counts, "forecast")
    notes = []
    if hub is not None and (extra := (counts.dates[-1].day_of_week - SATURDAY) % 7):
        if counts.period_days > 1:
            raise InputError(f"The hubs' weeks end on Saturday, and these end on {counts.dates[-1]:%A}.")
        counts, groups = new_counts.read_in_groups(counts, pool, through=counts.dates[-1 - extra])
        notes.append(f"The hubs' weeks end on Saturday, so the last {extra} day(s) are not used.")
    outcome = outcome or ("cases" if "cases" in counts.streams else "deaths")
    check_choice("outcome", outcome, ("cases", "deaths"))
    stream = new_counts.need_stream(counts, outcome, "forecast")
    are_shares = look_like_shares(stream, 100 if counts.period_days == 1 else np.inf)
    if are_shares and counts.period_days == 1:
        raise InputError(
            f"These {outcome} look like daily shares or rates, which do not add up to a week's. Give counts, "
            f"or weekly shares."
        )
    if are_shares:
        notes.append(
            "The values are not counts, so they are forecast on their own scale, by the regression alone."
            + " None is above 1, so they are taken for proportions and stay so."
            * bool(np.nanmax(stream.new) <= 1)
        )

    run = partial(new_counts.over_places, scheduler=scheduler, progress=progress and not backtest)
    forecaster = Forecaster(
        weeks, groups, are_shares, clean, {"unfinished": unfinished, "completeness": completeness}, run
    )
    found, weekly = forecaster(stream, counts), reported_weeks(stream)
    tables = {
        "places": _places(counts, stream, weekly, found),
        "forecast": forecast_table(counts, found.quantiles),
        "weekly": _weekly(counts, weekly),
    }
    headlines = _latest(counts, tables["places"])
    if found.finished.nowcast is not None:
        tables["nowcast"] = found.finished.table(counts)
    if hub is not None:
        tables["hub"] = hub_table(counts, found.quantiles, hub, reference_date, are_shares)
    if backtest:
        rows = earlier.backtest(forecaster, stream, counts, backtest)
        tables |= {
            "backtest": rows.reset_index(drop=True),
            "scores": earlier.scores(rows, [*counts.places, "weeks_ahead"]),
            "horizons": earlier.scores(rows, ["weeks_ahead"]),
        }
        headlines += [
            f"Back-test, {row.weeks_ahead} week(s) ahead: {row.relative_wis:.2f} of a flat baseline's score, "
            f"with {row.coverage_95:.0%} in the 95% interval ({row.forecasts:,} forecasts)."
            for row in tables["horizons"].itertuples()
        ]
        if stream.history is None:
            notes.append(
                "The input has no versions, so the back-test saw counts as they are now. That flatters it if "
                "they were revised."
            )
    options = {
        "weeks": weeks,
        "outcome": outcome,
        "pool": pool,
        "hub": hub,
        "reference_date": reference_date,
        "backtest": backtest,
        "clean": clean,
        **forecaster.unfinished,
    }
    return result_of(
        "forecast",
        tables,
        options=options,
        counts=counts,
        notes=[*notes, *found.finished.notes],
        headlines=headlines,
    )


def _places(counts: Counts, stream: Stream, weekly: Floats, found: Round) -> pd.DataFrame:
    """With the last week, and the forecast of the next."""
    verdict = verdicts(
        len(weekly),
        (np.isnan(found.quantiles).any(axis=(1, 2)), "The series is too short: it needs two weeks."),
    )
    columns = {
        "status": labels(verdict["status"]),
        "message": found.finished.with_messages(verdict["message"], counts.period_days),
        "total": np.nansum(stream.new, axis=1),
        "last_week": weekly[:, -1] if weekly.size else np.nan,
        "week_ending": counts.dates[-1] + pd.Timedelta(days=7),
        **{name: at(found.quantiles[:, 0], probability) for name, probability in _INTERVAL.items()},
    }
    return place_table(counts, columns)


def _weekly(counts: Counts, weekly: Floats) -> pd.DataFrame:
    ends = counts.dates[len(counts.dates) % 7 + 6 :: 7]
    return daily_table(Counts(counts.places, counts.labels, ends), {"observed": weekly}, ~np.isnan(weekly))


def _latest(counts: Counts, places: pd.DataFrame) -> list[str]:
    def text(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    return [
        f"{counts.labels[row]}, week ending {place['week_ending']:%Y-%m-%d}: {text(place['median'])} (95% "
        f"interval {text(place['lower'])} to {text(place['upper'])})."
        for row, place in places.dropna(subset="median").nlargest(_MOST_HEADLINES, "total").iterrows()
    ]
