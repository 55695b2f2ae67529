"""The weekday pattern and the scatter of reports, which the simulator's own counts lack.

Both are measured against the counts' own weekly mean, never against a model, so that they cannot excuse a
poor fit.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.arrays import Floats
from jaxepi.models.series.gaps import centred_mean
from jaxepi.models.series.weekdays import weekday_factors

_SIGNIFICANT = 2.0  # Standard errors of a variance, by which the scatter must exceed that of counting.


class Noise(NamedTuple):
    """[series, ...]. A report has its count's mean times the weekday's factor, and this much more variance
    for each count.
    """

    weekday: Floats  # [series, day of the run modulo 7]
    clustering: Floats
    dispersion: Floats  # For each squared count.


def noise_of(counts: Floats) -> Noise:
    """From [day, series], NaN without a report."""
    daily = counts.T.clip(0)
    level = centred_mean(daily, 7)
    weekday = weekday_factors(daily, level)
    mean = level * weekday[:, np.arange(daily.shape[1]) % 7]
    is_used = np.nan_to_num(mean + 0 * daily) > 0.5
    mean, days = np.where(is_used, mean, 1.0), np.maximum(is_used.sum(axis=1), 1)
    # A day is a seventh of its own level, so its residual is that much too small.
    excess = np.where(is_used, (daily - mean) ** 2 / mean * 7 / 6 - 1, 0)
    is_noisy = excess.sum(axis=1) / days > _SIGNIFICANT * np.sqrt(2 / days)
    # The two kinds of scatter are hard to tell apart, so each explains half.
    half = (excess.sum(axis=1) / 2 * is_noisy).clip(0)
    return Noise(weekday, half / days, half / (mean * is_used).sum(axis=1).clip(1))


def as_reported(counts: np.ndarray, first_day: int, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """Simulated [day, series, run], with the noise."""
    mean = counts * noise.weekday.T[(first_day + np.arange(len(counts))) % 7, :, None]
    relative = noise.clustering[:, None] / np.maximum(mean, 1) + noise.dispersion[:, None] + 1e-12
    return np.floor(mean * rng.gamma(1 / relative, relative) + rng.uniform(0.01, 0.99, counts.shape))
