"""How far simulated counts are from observed ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.regional.simulator import Parameters, Setting, State, simulate


class Target(NamedTuple):
    """One stream's counts, in bins of days. With one column it is the total of all regions."""

    seen: Any  # [bin, day in the bin, region]
    sums: Any  # [bin, region]
    roots: Any  # compare square roots, so that quiet weeks and small regions count too


def target_of(counts: np.ndarray, longest: int, sum_days: int, roots: bool) -> Target:
    """`counts` [day, region], with NaN for no report. Padded to `longest`, all stages share a program."""
    padded = np.full((-(-longest // sum_days) * sum_days, counts.shape[1]), np.nan, np.float32)
    padded[: len(counts)] = counts
    binned = padded.reshape(-1, sum_days, counts.shape[1])
    return Target(~np.isnan(binned), np.maximum(np.nansum(binned, axis=1), 0), np.bool_(roots))


def simulated_distances(
    setting: Setting,
    parameters: Parameters,
    state: State,
    seeds: Array,
    first_day: Array,
    days: Array,
    targets: dict[str, Target],
) -> tuple[State, dict[str, Array]]:
    """The state reached, and each stream's mean squared distance as [run]."""
    bins, sum_days, _ = next(iter(targets.values())).seen.shape
    state, daily = simulate(setting, parameters, state, seeds, first_day, days, capacity=bins * sum_days)
    return state, {name: _distance(daily[name], target) for name, target in targets.items()}


def _distance(counts: Array, target: Target) -> Array:
    counts = counts.astype(jnp.float32)
    if target.seen.shape[2] == 1:
        counts = counts.sum(1, keepdims=True)
    sums = jnp.where(target.seen[..., None], counts.reshape(*target.seen.shape, -1), 0).sum(1)
    simulated, observed = (jnp.where(target.roots, jnp.sqrt(x), x) for x in (sums, target.sums[..., None]))
    return ((simulated - observed) ** 2).sum((0, 1)) / jnp.maximum(target.seen.any(1).sum(), 1).astype(
        jnp.float32
    )
