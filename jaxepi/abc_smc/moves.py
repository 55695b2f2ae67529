"""A round by Metropolis moves, for more parameters than importance weights can bear.

The particles within the new tolerance are copied to fill the population, and then all are moved. A particle
is its parameters and its random numbers, so a move may change either. One that keeps the random numbers
changes the distance only a little, and often passes a tolerance that a fresh simulation seldom meets.
"""

import itertools
import math

import numpy as np

from jaxepi.abc_smc.particles import Kernel, Particles, next_tolerance, resample
from jaxepi.abc_smc.posterior import StageRecord
from jaxepi.abc_smc.rounds import StageRun

_RESEED, _TWO_PARAMETERS, _ALL_PARAMETERS = range(3)
_SHARES = np.array([0.25, 0.55, 0.2])
_FEWEST_SWEEPS = 5


def next_round(run: StageRun, record: StageRecord) -> None:
    """Moves `record` on by a round, or sets the reason why it could not be finished."""
    options, number = run.options, len(record.rounds) + 1
    rng = np.random.default_rng([run.number, number, 0, options.seed])
    tolerance = next_tolerance(record.particles.distances, options.quantile, run.lowest_tolerance)
    survivors = np.flatnonzero((record.particles.distances <= tolerance).all(1))
    if not len(survivors):
        record.stopped = "min_acceptance"
        return
    kernel = Kernel(record.particles)
    current = record.particles.take(np.resize(rng.permutation(survivors), options.particles))
    log_prior = run.prior.log_density(current.values)
    before, reseeded, renewed = (record.simulations, record.non_finite), 0, 0

    for _ in range(options.sweeps or max(_FEWEST_SWEEPS, math.ceil(run.prior.size / 2))):
        kinds = resample(rng, _SHARES, options.particles)
        proposed = _propose(rng, run, kernel, current, kinds)
        proposed_prior = run.prior.log_density(proposed.values)
        # What the prior turns down need not be simulated.
        rows = np.flatnonzero(proposed_prior - log_prior > -rng.exponential(size=options.particles))
        if not _simulate(run, record, proposed, rows):
            return
        finite = np.isfinite(proposed.distances[rows]).all(1)
        record.non_finite += int((~finite).sum())
        moved = rows[finite & (proposed.distances[rows] <= tolerance).all(1)]
        for old, new in zip((*current, log_prior), (*proposed, proposed_prior), strict=True):
            old[moved] = new[moved]
        reseeded, renewed = reseeded + (kinds == _RESEED).sum(), renewed + (kinds[moved] == _RESEED).sum()

    record.particles = current
    counts = record.simulations - before[0], record.non_finite - before[1]
    record.rounds.append(run.describe(number, current, tolerance, *counts, float(renewed / max(reseeded, 1))))


def _propose(
    rng: np.random.Generator, run: StageRun, kernel: Kernel, current: Particles, kinds: np.ndarray
) -> Particles:
    count, size = current.values.shape
    pair = (rng.integers(size, size=(2, count, 1)) == np.arange(size)).any(0)
    steps = np.where(
        (kinds == _TWO_PARAMETERS)[:, None],
        pair * kernel.sd * rng.standard_normal((count, size)),
        kernel.noise(rng, count) / math.sqrt(size),
    )
    reseed = kinds == _RESEED
    return current._replace(
        values=np.where(reseed[:, None], current.values, current.values + steps),
        seeds=np.where(reseed[:, None], rng.integers(2**32, size=(count, 2), dtype=np.uint32), current.seeds),
        ancestors=np.where(reseed, resample(rng, run.ancestor_weights, count), current.ancestors),
        distances=current.distances.copy(),
    )


def _simulate(run: StageRun, record: StageRecord, proposed: Particles, rows: np.ndarray) -> bool:
    """Fills in the distances of `rows`, unless a budget runs out first."""
    if record.simulations + len(rows) > run.max_simulations:
        record.stopped = "max_simulations"
        return False
    parts = [rows[start : start + run.stage.batch] for start in range(0, len(rows), run.stage.batch)]
    in_time = itertools.takewhile(lambda _: not run.is_late(), parts)
    found = run.map(run.stage.distances, map(proposed.take, in_time))
    for part, distances in zip(parts, found, strict=False):
        proposed.distances[part] = np.reshape(distances, (len(part), -1))
        record.simulations += len(part)
    if len(found) < len(parts):
        record.stopped = "max_seconds"
    return not record.stopped
