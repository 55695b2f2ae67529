"""The Poisson renewal posterior of Cori et al. (2013), for Rt and for deaths per case.

    counts_t ~ Poisson(ratio * exposure_t),   exposure_t = sum over i >= 1 of w_i cases_{t-i}

With a gamma prior and the ratio constant over a window, the posterior is gamma. Arrays are [..., day].
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from jaxepi.models.intervals import Floats, Interval, lag_matrix
from jaxepi.models.products import times


def gamma_prior(mean: float, sd: float) -> tuple[float, float]:
    """Shape and rate."""
    return (mean / sd) ** 2, mean / sd**2


def posterior(
    counts: Floats, cases: Floats, known: NDArray, weights: Floats, window: int, prior: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Shape and rate for the window that ends on each day. Days that are not `known` add nothing.

    Plain arithmetic, so it takes NumPy arrays, which need no compiling, or JAX arrays to differentiate.
    """
    days = counts.shape[-1]
    over_window = lag_matrix(np.ones(window), days)
    exposure = times(cases, lag_matrix(weights, days))
    return prior[0] + times(counts * known, over_window), prior[1] + times(exposure * known, over_window)


def mixed_posterior(
    counts: Floats, cases: Floats, known: NDArray, interval: Interval, window: int, prior: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The gamma with the mean and variance of the posteriors under all variants of the interval."""
    mean, square = np.zeros_like(counts), np.zeros_like(counts)
    for weights, share in zip(interval.variants, interval.shares, strict=True):
        shape, rate = posterior(counts, cases, known, weights, window, prior)
        mean += share * shape / rate
        square += share * shape * (shape + 1) / rate**2
    variance = square - mean**2
    return mean**2 / variance, mean / variance


def gamma_summary(shape: Floats, rate: Floats, level: float) -> dict[str, Floats]:
    """Mean, SD, median and central interval."""
    # Quantiles are slow, scale with 1 / rate, and counts give few distinct shapes.
    shapes, position = np.unique(shape, return_inverse=True)
    probabilities = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
    quantiles = {name: gammaincinv(shapes, p)[position] / rate for name, p in probabilities.items()}
    return {"mean": shape / rate, "sd": np.sqrt(shape) / rate, **quantiles}
