"""A weighted population of particles, and the Gaussian kernel that proposes the next one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.abc_smc.prior import Prior
from jaxepi.errors import InputError

_PAIRS_AT_ONCE = 2**20
_MOST_REDRAWS = 10_000


class Particles(NamedTuple):
    values: np.ndarray  # [particle, parameter]
    seeds: np.ndarray  # [particle, 2], which repeat its simulation
    ancestors: np.ndarray  # the particle of the stage before, from whose state it started
    distances: np.ndarray  # [particle, stream]
    log_weights: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    def take(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(*(column[rows] for column in self))

    def weighted(self, log_weights: np.ndarray) -> "Particles":
        return self._replace(log_weights=log_weights - log_sum_exp(log_weights))


def join(parts: Sequence[Particles]) -> Particles:
    return Particles(*map(np.concatenate, zip(*parts, strict=True)))


def nearest(particles: Particles, count: int) -> Particles:
    """Those whose worst rank over the streams is best, so that each stream gets a tolerance of its own."""
    ranks = [np.searchsorted(np.sort(stream), stream) for stream in particles.distances.T]
    return particles.take(np.argsort(np.max(ranks, axis=0), kind="stable")[:count])


def next_tolerance(distances: np.ndarray, quantile: float, floor: np.ndarray) -> np.ndarray:
    """The quantile of each stream's distances. Where counts tie at the top, the next lower distance."""
    tolerance = np.quantile(distances, quantile, axis=0, method="lower")
    for index, stream in enumerate(distances.T):
        if tolerance[index] == stream.max() > stream.min():
            tolerance[index] = stream[stream < stream.max()].max()
    return np.maximum(tolerance, floor)


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    largest = terms.max(-1, keepdims=True)
    return largest[..., 0] + np.log(np.exp(terms - largest).sum(-1))


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def distinct_size(values: np.ndarray, weights: np.ndarray) -> float:
    """The effective size when copies count as one, for the parameter in `values` that has the least."""
    columns = values.reshape(len(values), -1).T
    return min(effective_size(np.bincount(np.unique_inverse(column)[1], weights)) for column in columns)


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    totals = np.cumsum(weights)
    return np.searchsorted(totals, rng.random(count) * totals[-1], side="right")


def weighted_quantile(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[level, ...] from `values` [particle, ...]."""
    # NumPy's own weighted quantile loops over the columns in Python.
    columns = np.moveaxis(values, 0, -1)
    order = np.argsort(columns, axis=-1)
    below = np.cumsum(weights[order], axis=-1)
    ranks = np.stack([(below < (level - 1e-12) * below[..., -1:]).sum(-1) for level in levels], axis=-1)
    return np.moveaxis(np.take_along_axis(columns, np.take_along_axis(order, ranks, -1), -1), -1, 0)


class Kernel:
    """The mixture of Gaussians about a population's particles, each with the population's covariance."""

    def __init__(self, particles: Particles) -> None:
        self._weights, self._log_weights = particles.weights, particles.log_weights
        self._values, self._mean = particles.values, self._weights @ particles.values
        deviations = particles.values - self._mean
        # Working with correlations keeps parameters of very different sizes accurate.
        self.sd = sd = np.maximum(np.sqrt(self._weights @ deviations**2), 1e-12 * np.abs(self._mean) + 1e-150)
        spread, axes = np.linalg.eigh((deviations / sd).T * self._weights @ (deviations / sd))
        spread = np.sqrt(np.maximum(spread, 1e-12))
        self._colour, self._whiten = (axes * spread).T * sd, axes / spread / sd[:, None]
        self._centres = deviations @ self._whiten

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        # einsum, because the threads of a BLAS would spin on the cores that simulate.
        return np.einsum("ni,ij->nj", rng.standard_normal((count, len(self.sd))), self._colour)

    def sample(self, rng: np.random.Generator, count: int, prior: Prior) -> np.ndarray:
        """Proposals inside the prior's support. Redrawing the parent too scales the density by a constant."""
        found = np.empty((0, prior.size))
        for _ in range(_MOST_REDRAWS):
            values = self._values[resample(rng, self._weights, count)] + self.noise(rng, count)
            found = np.concatenate([found, values[prior.allows(values)]])
            if len(found) >= count:
                return found[:count]
        raise InputError(
            "Almost every proposal falls outside the priors. Fit unbounded parameters, or fewer."
        )

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        white = (values - self._mean) @ self._whiten
        offsets = self._log_weights - (self._centres**2).sum(1) / 2
        blocks = np.array_split(white, 1 + len(white) * len(offsets) // _PAIRS_AT_ONCE)
        mixture = [log_sum_exp(np.einsum("ni,mi->nm", block, self._centres) + offsets) for block in blocks]
        return np.concatenate(mixture) - (white**2).sum(1) / 2
