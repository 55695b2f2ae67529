"""The `cori` method on a chunk of places, with EpiEstim's conventions."""

import numpy as np
from scipy.special import gammaincc

from jaxepi.analyses.new_counts import Estimates, verdicts
from jaxepi.analyses.rt_settings import Settings, imported_cases
from jaxepi.models import cori
from jaxepi.status import Status
from jaxepi.tables.cleaning import clean_counts
from jaxepi.tables.counts import Stream
from jaxepi.tables.gaps import fill_missing, next_day, spread_reports, trailing_sum


def estimate(settings: Settings, streams: dict[str, Stream]) -> Estimates:
    cleaned = {
        name: clean_counts(streams[name].new, streams[name].span, clean=settings.clean)
        for name in {"cases", settings.outcome}
    }
    daily = {name: spread_reports(reports.new, reports.span) for name, reports in cleaned.items()}
    cases, counts = fill_missing(daily["cases"]), np.nan_to_num(daily[settings.outcome])
    if settings.outcome == "cases":
        counts = counts - imported_cases(streams, counts)
    known = ~np.isnan(daily[settings.outcome])

    # Days count from 1 at a place's first report, whose cases have no known source: windows start at day 2.
    days = counts.shape[1]
    day = np.arange(1, days + 1) - next_day(~np.isnan(daily["cases"]))[:, :1]
    keep = (day > settings.window) & (day > settings.interval.mean)
    keep &= (trailing_sum(known, settings.window) > 0) & (next_day(known) < days)
    needed = int(max(settings.window, settings.interval.mean)) + 1
    verdict = verdicts(
        len(counts),
        (~(cases > 0).any(axis=1), "No cases are reported."),
        (~(daily[settings.outcome] > 0).any(axis=1), f"No {settings.outcome} are reported."),
        (~keep.any(axis=1), f"The series is too short: the window and the interval need {needed} days."),
    )
    keep &= (verdict["status"] == Status.CONVERGED)[:, None]

    interval, window, prior = settings.interval, settings.window, settings.prior
    shape, rate = cori.posterior(counts, cases, known, interval.weights, window, prior)
    mostly_prior = (shape <= 2 * prior[0]) | (rate <= 2 * prior[1])
    if interval.uncertain:
        shape, rate = cori.mixed_posterior(counts, cases, known, interval, window, prior)
    summary = cori.gamma_summary(shape[keep], rate[keep], settings.level)
    if settings.outcome == "cases":
        summary["probability_above_one"] = gammaincc(shape[keep], rate[keep])
    columns = {name: np.full(keep.shape, np.nan) for name in summary}
    for name, values in summary.items():
        columns[name][keep] = values
    return Estimates(
        verdict | cleaned[settings.outcome].changes, columns | {"mostly_prior": mostly_prior}, keep
    )
