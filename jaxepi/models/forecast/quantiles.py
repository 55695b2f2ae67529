"""Forecasts as the hubs' quantiles, on the last axis: their score, a baseline to beat, and sample paths."""

import numpy as np
from scipy.special import ndtri

from jaxepi.arrays import Floats

QUANTILES = np.array([0.01, 0.025, *(np.arange(1, 20) / 20).round(2), 0.975, 0.99])
# No quantile is more than this many record weeks, unless the renewal median is near that too.
MOST_RECORDS = 7.0


def at(quantiles: Floats, probability: float) -> Floats:
    return quantiles[..., np.abs(QUANTILES - probability).argmin()]


def weighted_interval_score(quantiles: Floats, truth: Floats) -> Floats:
    """Twice the mean pinball loss, which is the same thing."""
    error = truth[..., None] - quantiles
    return 2 * np.maximum(QUANTILES * error, (QUANTILES - 1) * error).mean(axis=-1)


def flat_baseline(weekly: Floats, weeks: int) -> Floats:
    """[place, week, quantile]: the last total, give or take the place's past changes over as many weeks."""
    last = weekly[np.arange(len(weekly)), -1 - np.isfinite(weekly)[:, ::-1].argmax(axis=1)].clip(0)
    spreads = []
    for ahead in range(1, weeks + 1):
        changes = np.c_[weekly[:, ahead:] - weekly[:, :-ahead], np.full(len(weekly), np.nan)]
        changes[np.isnan(changes).all(axis=1), -1] = 0
        spreads.append(np.nanquantile(np.hstack([changes, -changes]), QUANTILES, axis=1).T)
    return (last[:, None, None] + np.stack(spreads, axis=1)).clip(0)


def sample_paths(quantiles: Floats, count: int) -> Floats:
    """[place, path, week]. Errors add up over the weeks like a random walk, and each week keeps its
    quantiles.
    """
    places, weeks, _ = quantiles.shape
    ranks = (
        np.random.default_rng(0)
        .normal(size=(places, count, weeks))
        .cumsum(axis=2)
        .argsort(axis=1)
        .argsort(axis=1)
    )
    scores, wanted = ndtri(QUANTILES), ndtri((np.arange(count) + 0.5) / count)
    below = (np.searchsorted(scores, wanted) - 1).clip(0, len(scores) - 2)
    share = (wanted - scores[below]) / (scores[below + 1] - scores[below])
    in_order = (1 - share) * quantiles[..., below] + share * quantiles[..., below + 1]
    return np.take_along_axis(np.moveaxis(in_order, 2, 1), ranks, axis=1).clip(0)
