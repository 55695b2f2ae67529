"""Simulated epidemics with known answers, written without the package's own models."""

import numpy as np
import pandas as pd
from scipy import stats

WEEKDAYS = np.array([1.25, 1.15, 1.1, 1.05, 1.05, 0.8, 0.6])
START = "2021-01-04"


def serial_weights(days, mean=5.8, sd=4.5):
    """One day plus a gamma delay, each delay shared between the two nearest days."""
    delay = stats.gamma(((mean - 1) / sd) ** 2, scale=sd**2 / (mean - 1))
    draws = 1 + delay.ppf((np.arange(20_000) + 0.5) / 20_000)
    return np.array([np.maximum(1 - np.abs(draws - lag), 0).mean() for lag in range(days)])


def true_rt(shape, places, days, rng):
    """[place, day]: `steps` changes level every month or so, `slow` is a wave of three to four months."""
    day = np.arange(days)
    if shape == "slow":
        period, phase = rng.uniform(80, 130, (places, 1)), rng.uniform(0, 1.5, (places, 1))
        return np.exp(rng.uniform(0.2, 0.4, (places, 1)) * np.sin(2 * np.pi * day / period + phase))
    stage = day // rng.integers(25, 40, (places, 1))
    return np.where(stage % 2, rng.uniform(0.65, 0.9, (places, 1)), rng.uniform(1.2, 1.6, (places, 1)))


def overdispersed(mean, size, rng):
    return rng.poisson(mean * rng.gamma(size, 1 / size, np.shape(mean))).astype(float)


def renewal_cases(rt, rng, *, size=15.0, seeds=40.0, noise="transmission"):
    """Reported cases. The overdispersion is in `transmission`, or only in `reporting`."""
    places, days = rt.shape
    weights = serial_weights(40)
    infections = np.full((places, 40 + days), float(seeds))
    for day in range(days):
        mean = rt[:, day] * (infections[:, day + 1 : day + 40] @ weights[:0:-1])
        infections[:, 40 + day] = (
            overdispersed(mean, size, rng) if noise == "transmission" else rng.poisson(mean)
        )
    expected = infections[:, 40:] * np.resize(WEEKDAYS, days)
    return np.round(expected) if noise == "transmission" else overdispersed(expected, size, rng)


def delayed_deaths(growth, total, rng, *, size=20.0):
    """Deaths a gamma delay (mean 23.9 days, CV 0.4) after infections that grow at `growth` [place, day]."""
    days = growth.shape[1]
    infections = np.exp(np.cumsum(np.pad(growth, ((0, 0), (80, 0)), mode="edge"), axis=1))
    delay = np.diff(stats.gamma(6.25, scale=23.9 / 6.25).cdf(np.arange(81) - 0.5))
    mean = np.array([np.convolve(row, delay)[80 : 80 + days] for row in infections])
    return overdispersed(mean * np.reshape(total, (-1, 1)) / mean.sum(axis=1, keepdims=True), size, rng)


def as_table(**columns):
    """Arrays [place, day] as a long table of places p000, p001, ..."""
    columns = {name: np.atleast_2d(values) for name, values in columns.items()}
    places, days = next(iter(columns.values())).shape
    return pd.DataFrame(
        {
            "place": np.repeat([f"p{number:03d}" for number in range(places)], days),
            "date": np.tile(pd.date_range(START, periods=days), places),
            **{name: values.ravel() for name, values in columns.items()},
        }
    )


def at_rows(truth, daily):
    """The value of `truth` [place, day] for each row of a daily table."""
    return truth[daily["place"].str[1:].astype(int), (daily["date"] - pd.Timestamp(START)).dt.days]


def delayed_cases(rt, rng, *, mean=8.0, sd=4.0, size=15.0, seeds=100.0):
    """Each infection is reported after a lognormal delay of its own, with weekday effects and noise."""
    places, days = rt.shape
    infections, weights = np.full((places, 60 + days), int(seeds)), serial_weights(40)
    for day in range(days):
        infections[:, 60 + day] = rng.poisson(
            rt[:, day] * (infections[:, day + 21 : day + 60] @ weights[:0:-1])
        )
    spread = np.sqrt(np.log1p((sd / mean) ** 2))
    chances = np.diff(stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2)).cdf(np.arange(61) - 0.5))
    after, due = rng.multinomial(infections, chances / chances.sum()), np.zeros((places, days))
    for delay in range(60):
        due += after[:, 60 - delay : 60 + days - delay, delay]
    return np.round(due * np.resize(WEEKDAYS, days) * rng.gamma(size, 1 / size, due.shape))


def error(truth, daily):
    daily = daily[daily["date"] > "2021-01-24"]  # past the days that cori overestimates for want of a history
    return np.sqrt(np.mean((daily["mean"] - at_rows(truth, daily)) ** 2))


def coverage(truth, daily):
    return pd.Series(at_rows(truth, daily), daily.index).between(daily["lower"], daily["upper"]).mean()


def reported_late(final, rng, *, mean=4.0, drift=0.0, weekends=0.2, longest=20):
    """What is reported of each day [day, delay]. Few reports come at weekends, and `drift` lengthens the
    delays.
    """
    left, reports = final.astype(int), np.zeros((len(final), longest + 1))
    for delay in range(longest + 1):
        day = np.arange(len(final)) + delay
        chance = np.where(day % 7 > 4, weekends, 1.0) / (1 + mean * np.exp(drift * day))
        reports[:, delay] = rng.binomial(left, 1.0 if delay == longest else chance)
        left = left - reports[:, delay].astype(int)
    return reports


def as_triangle(reports):
    """A row for each date and day of report, up to the last date."""
    day, delay = np.nonzero(np.add.outer(*map(np.arange, reports.shape)) < len(reports))
    dates = pd.date_range(START, periods=len(reports))
    return pd.DataFrame(
        {"reference_date": dates[day], "report_date": dates[day + delay], "cases": reports[day, delay]}
    )
