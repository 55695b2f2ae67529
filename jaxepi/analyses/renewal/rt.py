"""`jaxepi.rt` and `jaxepi.mortality`: ratios of new counts to the earlier cases that give rise to them."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxepi.analyses.shared import new_counts
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.arrays import Columns, previous_day
from jaxepi.entries import as_whole
from jaxepi.errors import InputError, check_choice, check_level
from jaxepi.models.renewal import cori
from jaxepi.models.renewal.forecast import QUANTILES
from jaxepi.models.renewal.settings import Settings
from jaxepi.models.series import intervals
from jaxepi.models.series.estimates import Estimates
from jaxepi.tables import Counts, read
from jaxepi.tables.counts import daily_table

_METHODS = ("smooth", "cori")
_LONGEST_FORECAST = 28
_LATEST = ("mean", "lower", "median", "upper", "probability_above_one")
_DEFAULTS: dict[str, dict[str, float]] = {
    "rt": {"si_mean": 5.8, "si_sd": 4.5, "window": 7, "prior_mean": 5.0, "prior_sd": 5.0},
    "mortality": {"delay_mean": 21.0, "delay_sd": 7.0, "window": 7, "prior_mean": 0.05, "prior_sd": 0.05},
}


def rt(
    data: Any,
    *,
    method: Literal["smooth", "cori"] = "smooth",
    si_mean: float | None = None,
    si_sd: float | None = None,
    si_mean_se: float | None = None,
    si_sd_se: float | None = None,
    si_weights: Sequence[float] | None = None,
    window: int | None = None,
    prior_mean: float | None = None,
    prior_sd: float | None = None,
    lag: int = 0,
    forecast: int = 0,
    level: float = 0.95,
    poisson: bool = False,
    clean: bool = True,
    through: Any = None,
    place: Any = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """The reproduction number of every place and day, in the tables `places`, `daily` and `forecast`.

    The serial interval has mean `si_mean` (5.8 days) and SD `si_sd` (4.5), each with an optional standard
    error, or else `si_weights` for days 0, 1, 2, ... `cori` pools `window` days (7) under a gamma prior
    (mean 5, SD 5). `smooth` has negative binomial counts unless `poisson`. Dates move `lag` days earlier.
    `forecast` asks for weekly totals over up to 28 days. `clean=False` leaves the reports as they are.
    """
    return _analyse("rt", **locals())


def mortality(
    data: Any,
    *,
    method: Literal["smooth", "cori"] = "smooth",
    delay_mean: float | None = None,
    delay_sd: float | None = None,
    delay_mean_se: float | None = None,
    delay_sd_se: float | None = None,
    delay_weights: Sequence[float] | None = None,
    window: int | None = None,
    prior_mean: float | None = None,
    prior_sd: float | None = None,
    lag: int = 0,
    forecast: int = 0,
    level: float = 0.95,
    poisson: bool = False,
    clean: bool = True,
    through: Any = None,
    place: Any = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Deaths per reported case of every place and day, with the options and tables of `rt`.

    The delay from a case to its death has mean 21 days and SD 7. The prior of `cori` has mean and SD 0.05.
    """
    return _analyse("mortality", **locals())


def _analyse(
    command: str, *, data: Any, through: Any, place: Any, scheduler: str | None, progress: bool, **given: Any
) -> Result:
    method = given["method"]
    check_choice("method", method, _METHODS)
    options = _DEFAULTS[command] | {name: value for name, value in given.items() if value is not None}
    lag = as_whole("lag", options["lag"], 0, 365)
    counts = read(data, through=through, place=place)
    settings = _settings(command, given, options, len(counts.dates))
    new_counts.need_stream(counts, "cases", command)
    stream = new_counts.need_stream(counts, settings.outcome, command)
    run = partial(new_counts.over_places, streams=counts.streams, scheduler=scheduler, progress=progress)

    notes = []
    if method == "cori":
        new_counts.need_days(counts, "cori", "smooth")
        found = run(partial(cori.estimate, settings), compiled=False)
    if method == "smooth" or settings.weeks:
        from jaxepi.models.renewal import smooth

        smoothed = run(partial(smooth.estimate, settings), compiled=True)
        if method == "cori":
            found = found._replace(forecast=smoothed.forecast)
            notes.append("The forecast comes from the smooth method.")
        else:
            found = smoothed
    if method == "smooth":
        unused = ("window", "prior_mean", "prior_sd")
        options = {name: value for name, value in options.items() if name not in unused}
        if ignored := [name for name in unused if given[name] is not None]:
            notes.append(f"Not used, since only --method cori has them: {', '.join(ignored)}.")

    daily = found.daily | {"observed": stream.new}
    if lag:
        daily["report_date"] = np.broadcast_to(counts.dates.to_numpy(), found.keep.shape)
    tables = {
        "places": new_counts.places_table(counts, stream, _latest(counts, found, lag) | found.places),
        "daily": daily_table(counts, daily, found.keep, -lag),
    }
    if found.forecast is not None:
        tables["forecast"] = _forecast_table(counts, found.forecast)
    notes += new_counts.cleaning_notes(found.places)
    return result_of(command, tables, options=options, counts=counts, notes=notes)


def _settings(command: str, given: dict[str, Any], options: dict[str, Any], days: int) -> Settings:
    """Check the options, and take out of `options` the defaults that weights replace."""
    prefix, name = ("si", "serial interval") if command == "rt" else ("delay", "delay to death")
    moments = {part: f"{prefix}_{part}" for part in ("mean", "sd", "mean_se", "sd_se")}
    if (weights := given[f"{prefix}_weights"]) is None:
        values = {part: options.get(option, 0.0) for part, option in moments.items()}
        interval = intervals.from_moments(days=days + _LONGEST_FORECAST, name=name, **values)
    elif any(given[option] is not None for option in moments.values()):
        raise InputError(f"Give the {name} either as weights or by its mean and SD, not both.")
    else:
        interval = intervals.from_weights(weights, name=name)
        del options[moments["mean"]], options[moments["sd"]]
    for option in ("prior_mean", "prior_sd"):
        if not 1e-9 <= options[option] <= 1e9:
            raise InputError(f"{option} must be positive, from 1e-9 to 1e9; it is {options[option]:g}.")
    check_level(options["level"])
    return Settings(
        outcome="cases" if command == "rt" else "deaths",
        interval=interval,
        window=as_whole("window", options["window"], 1, 365),
        prior=cori.gamma_prior(options["prior_mean"], options["prior_sd"]),
        level=options["level"],
        weeks=-(-as_whole("forecast", options["forecast"], 0, _LONGEST_FORECAST) // 7),
        poisson=bool(options["poisson"]),
        clean=bool(options["clean"]),
    )


def _latest(counts: Counts, found: Estimates, lag: int) -> Columns:
    """Each place's last estimate."""
    last = previous_day(found.keep)[:, -1]
    cell, exists = (np.arange(len(last)), last), last >= 0
    return {
        "date": (counts.dates[last] - pd.Timedelta(days=lag)).where(exists).to_numpy(),
        **{
            name: np.where(exists, found.daily[name][cell], np.nan) for name in _LATEST if name in found.daily
        },
        "mostly_prior": found.daily["mostly_prior"][cell] & exists,
    }


def _forecast_table(counts: Counts, quantiles: np.ndarray) -> pd.DataFrame:
    place, week, quantile = np.nonzero(~np.isnan(quantiles))
    table = counts.places.iloc[place].reset_index(drop=True)
    return table.assign(
        week_ending=counts.dates[-1] + pd.to_timedelta(7 * (week + 1), unit="D"),
        weeks_ahead=week + 1,
        quantile=QUANTILES[quantile],
        value=quantiles[place, week, quantile],
    )
