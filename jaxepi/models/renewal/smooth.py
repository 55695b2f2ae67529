"""The `smooth` method on a chunk of places: reports to model rows, the fit, and its forecast."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jaxepi.arrays import Columns, Floats
from jaxepi.models.renewal import forecast, model
from jaxepi.models.renewal.settings import Settings, imported_cases
from jaxepi.models.series.attempts import fit_series
from jaxepi.models.series.cleaning import Cleaned, clean_counts
from jaxepi.models.series.estimates import Estimates, Reports, verdicts
from jaxepi.models.series.gaps import (
    centred_mean,
    fill_missing,
    next_day,
    scored_reports,
    spread_reports,
    trailing_sum,
)
from jaxepi.models.series.intervals import Interval, lag_matrix
from jaxepi.models.series.products import times
from jaxepi.models.series.weekdays import weekday_factors

_NOISES = ("sigma", "dispersion", "clustering")
_FEWEST = {"cases": 10, "deaths": 3}
_FEWEST_DAYS, _FEWEST_REPORTS = 8, 3
_LEAST_EXPOSURE = 0.1  # a case that comes with less than this to explain it came from elsewhere
_WARM_UP_WEIGHT = 0.9
_INFORMATIVE_COUNT = 5  # seen or expected within a week either side


class _Daily(NamedTuple):
    cleaned: Cleaned
    weekday: Floats
    daily: Floats  # without weekday effects, NaN where no report covers the day


def estimate(settings: Settings, streams: dict[str, Reports]) -> Estimates:
    is_rt, interval = settings.outcome == "cases", settings.interval
    reports = {name: _reports(streams[name], settings.clean) for name in {"cases", settings.outcome}}
    outcome, cases = reports[settings.outcome], fill_missing(reports["cases"].daily)
    places, days = cases.shape
    day = np.arange(days)
    exposure = times(cases, lag_matrix(interval.weights, days))
    first_day = _first_day(reports["cases"].daily, interval)
    modelled = (day >= first_day[:, None]) & (exposure >= _LEAST_EXPOSURE)

    imported = np.zeros_like(cases)
    if is_rt:
        imported = imported_cases(streams, outcome.daily * outcome.weekday) / outcome.weekday
    local = np.where(modelled, np.nan_to_num(outcome.daily) - imported, 0.0).clip(0)
    seen_exposure = np.where(modelled & ~np.isnan(outcome.daily), exposure, 0.0)
    # Deaths per case are fitted relative to the place's overall ratio, where Rt has 1.
    overall = np.ones(places) if is_rt else (local.sum(axis=1) + 0.5) / (seen_exposure.sum(axis=1) + 25)
    expected = overall[:, None] * seen_exposure

    span = np.maximum(outcome.cleaned.span, 1)
    rows = scored_reports(
        np.where(outcome.cleaned.span > 0, trailing_sum(local * outcome.weekday, span).round(6), np.nan),
        span,
        trailing_sum(expected * outcome.weekday, span),
        trailing_sum((expected * outcome.weekday) ** 2, span),
    )
    rows["first"] = day == first_day[:, None]
    rows["overdispersed"] = np.full(cases.shape, float(not settings.poisson))

    verdict = _verdicts(settings.outcome, streams)
    nearby_counts, nearby_expected = 15 * centred_mean(local, 15), 15 * centred_mean(expected, 15)
    params, fixed = model.starting_values(poisson=settings.poisson)
    guess = np.log((nearby_counts + 10) / (nearby_expected + 10))
    fit = fit_series(model.MODEL, rows, first_day, guess, verdict, params, fixed=fixed)

    log_ratio, se = fit["log_ratio"] + np.log(overall)[:, None], fit["log_ratio_se"]
    fitted = np.exp(log_ratio) * exposure + imported

    quantiles = None
    if settings.weeks:
        # A place with too few counts to fit still gets a forecast, from typical values.
        noises = {n: np.exp(np.nan_to_num(fit[f"log_{n}"], nan=params[f"log_{n}"])) for n in _NOISES}
        irregularity, silence = _reporting_risks(streams[settings.outcome], outcome)
        outlook = forecast.Outlook(
            log_ratio=np.nan_to_num(fit["log_ratio"][:, -1]) + np.log(overall),
            log_ratio_se=np.nan_to_num(se[:, -1], nan=0.5),
            cases=cases,
            irregularity=irregularity,
            silence=silence,
            **noises,
        )
        project = forecast.case_quantiles if is_rt else forecast.death_quantiles
        quantiles = project(outlook, interval.weights, settings.weeks)
        quantiles[_too_short(streams[settings.outcome]) | ~(cases > 0).any(axis=1)] = np.nan

    columns = _log_normal_summary(log_ratio, np.sqrt(se**2 + _interval_variance(cases, interval)), settings)
    columns["mostly_prior"] = np.maximum(nearby_counts, nearby_expected) < _INFORMATIVE_COUNT
    columns["fitted"] = fitted * outcome.weekday
    keep = ~np.isnan(log_ratio) & (next_day(streams[settings.outcome].span > 0) < days)
    noise_levels = {name: np.exp(fit[f"log_{name}"]).round(9) for name in _NOISES}
    return Estimates(verdict | noise_levels | outcome.cleaned.changes, columns, keep, quantiles)


def _reports(stream: Reports, clean: bool) -> _Daily:
    cleaned = clean_counts(stream.new, stream.span, clean=clean, idle_days=True)
    even = spread_reports(cleaned.new, cleaned.span)
    level = centred_mean(even, 7)
    weekday = weekday_factors(even, level)[:, np.arange(even.shape[1]) % 7]
    # Within a report of several days the counts follow the trend of the reports around it.
    shape = (np.nan_to_num(level) + 0.01) * weekday
    return _Daily(cleaned, weekday, spread_reports(cleaned.new, cleaned.span, shape) / weekday)


def _first_day(daily_cases: Floats, interval: Interval) -> NDArray:
    """The day of the first case. A series that opens mid-epidemic waits until it holds its own sources."""
    places, days = daily_cases.shape
    opening = (~np.isnan(daily_cases)).argmax(axis=1)
    warm_up = np.minimum(np.searchsorted(np.cumsum(interval.weights), _WARM_UP_WEIGHT), (days - opening) // 2)
    first = (np.arange(places), opening)
    mid_epidemic = (daily_cases[first] > 0) & (centred_mean(daily_cases, 7)[first] > 2)
    return np.where(mid_epidemic, opening + warm_up, (daily_cases > 0).argmax(axis=1))


def _too_short(stream: Reports) -> NDArray[np.bool_]:
    return (stream.span.sum(axis=1) < _FEWEST_DAYS) | ((stream.span > 0).sum(axis=1) < _FEWEST_REPORTS)


def _verdicts(outcome: str, streams: dict[str, Reports]) -> Columns:
    total = np.nansum(streams[outcome].new, axis=1)
    return verdicts(
        len(total),
        (np.nansum(streams["cases"].new, axis=1) <= 0, "No cases are reported."),
        (total <= 0, f"No {outcome} are reported."),
        (
            total < _FEWEST[outcome],
            f"Fewer than {_FEWEST[outcome]} {outcome}. Add this place to a larger one.",
        ),
        (
            _too_short(streams[outcome]),
            f"The series is too short: it needs {_FEWEST_DAYS} days and {_FEWEST_REPORTS} reports.",
        ),
    )


def _log_normal_summary(centre: Floats, sd: Floats, settings: Settings) -> Columns:
    mean, margin = np.exp(centre + sd**2 / 2), ndtri((1 + settings.level) / 2) * sd
    columns = {
        "mean": mean,
        "sd": mean * np.sqrt(np.expm1(sd**2)),
        "lower": np.exp(centre - margin),
        "median": np.exp(centre),
        "upper": np.exp(centre + margin),
    }
    return columns | ({"probability_above_one": ndtr(centre / sd)} if settings.outcome == "cases" else {})


def _interval_variance(cases: Floats, interval: Interval) -> Floats | float:
    """Another interval would change the log ratio by minus its change to the log exposure."""
    if not interval.uncertain:
        return 0.0

    def log_exposure(weights: Floats) -> Floats:
        return np.log(centred_mean(times(cases, lag_matrix(weights, cases.shape[1])), 7) + _LEAST_EXPOSURE)

    central = log_exposure(interval.weights)
    variants = zip(interval.variants, interval.shares, strict=True)
    return sum(share * (log_exposure(weights) - central) ** 2 for weights, share in variants)


def _reporting_risks(stream: Reports, reports: _Daily) -> tuple[Floats, Floats]:
    """The mean square of log(week as reported / as mended) over twelve weeks, and the chance of no report."""
    reported = trailing_sum(np.nan_to_num(stream.new), 7).clip(0)
    mended = trailing_sum(fill_missing(reports.daily) * reports.weekday, 7).clip(0)
    squares = np.log((reported + 5) / (mended + 5)).clip(-2, 2) ** 2
    silent_days = (reports.cleaned.span[:, ::-1] > 0).argmax(axis=1)
    return squares[:, ::-7][:, :12].mean(axis=1), 1 - 6 / np.maximum(silent_days, 6)
