"""How the forecast would have done in earlier weeks, each from the counts as they then stood."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi.analyses.forecast.round import Forecaster, reported_weeks
from jaxepi.errors import InputError
from jaxepi.models.forecast.quantiles import at, flat_baseline, weighted_interval_score
from jaxepi.tables.counts import Counts, Stream

_FEWEST_WEEKS = 3
_SHOWN = {"lower": 0.025, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "upper": 0.975}


def backtest(forecaster: Forecaster, stream: Stream, counts: Counts, rounds: int) -> pd.DataFrame:
    """A row for each place, round and week ahead whose total is known."""
    truth, everywhere = reported_weeks(stream), np.arange(len(stream.new))
    if rounds > (most := truth.shape[1] - _FEWEST_WEEKS):
        raise InputError(
            f"These {truth.shape[1]} weeks allow a back-test of {max(most, 0)} rounds at most, not {rounds}."
        )
    tables = []
    for back in range(rounds, 0, -1):
        last = len(counts.dates) - 1 - 7 * back
        then = _as_it_stood(stream, last, counts.period_days).take(everywhere, slice(last + 1))
        if not (then.span[:, -7:] > 0).any():  # No version is that old.
            continue
        found = forecaster(
            then, replace(counts, dates=counts.dates[: last + 1], unfinished_from=None)
        ).quantiles[:, :back]
        observed, flat = (
            truth[:, -back:][:, : found.shape[1]],
            flat_baseline(reported_weeks(then), found.shape[1]),
        )
        place, week = cells = np.nonzero(np.isfinite(found[..., 0] + flat[..., 0] + observed))
        columns = {
            "forecast_date": counts.dates[last],
            "week_ending": counts.dates[last + 7 * (week + 1)],
            "weeks_ahead": week + 1,
            **{name: at(found[cells], probability) for name, probability in _SHOWN.items()},
            "observed": observed[cells],
            "wis": weighted_interval_score(found[cells], observed[cells]),
            "baseline_wis": weighted_interval_score(flat[cells], observed[cells]),
        }
        tables.append(counts.places.iloc[place].assign(**columns))
    if not tables:
        raise InputError(
            "No version of the counts is a week older than the last, so there is nothing to back-test."
        )
    return pd.concat(tables).sort_index(kind="stable")


def _as_it_stood(stream: Stream, last: int, period_days: int) -> Stream:
    """On the eve of the first report of any day after `last`."""
    if stream.history is None:
        return stream
    history = stream.history
    later = history.known[history.day > last]
    return stream.as_of(int(later.min()) - 1 if len(later) else last, period_days)


def scores(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Means over the rows of a back-test that agree in `keys`."""
    covered = {
        "coverage_50": rows["observed"].between(rows["lower_quartile"], rows["upper_quartile"]),
        "coverage_95": rows["observed"].between(rows["lower"], rows["upper"]),
    }
    groups = rows.assign(**covered).groupby(keys, sort=False)
    means = groups[["wis", "baseline_wis", *covered]].mean()
    means.insert(0, "forecasts", groups.size())
    means.insert(3, "relative_wis", means["wis"] / means["baseline_wis"].where(means["baseline_wis"] > 0))
    return means.reset_index()
