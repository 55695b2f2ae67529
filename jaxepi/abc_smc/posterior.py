"""The result of a calibration, and the record of how it got there."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.abc_smc.particles import Particles, distinct_size, weighted_quantile
from jaxepi.abc_smc.prior import Prior
from jaxepi.abc_smc.stage import Stage
from jaxepi.errors import check_choice


@dataclass(frozen=True)
class Round:
    """One completed round. Stages and rounds count from 1."""

    stage: int
    round: int
    tolerance: dict[str, float]
    simulations: int
    non_finite: int
    acceptance: float
    ess: float
    quantiles: dict[str, list] = field(repr=False)  # each parameter's 2.5%, 50% and 97.5% points

    def __str__(self) -> str:
        tolerances = ", ".join(f"{name} {value:.4g}" for name, value in self.tolerance.items())
        rejected = f", {self.non_finite:,} not finite" if self.non_finite else ""
        return (
            f"Stage {self.stage}, round {self.round}: tolerance {tolerances}; {self.simulations:,} "
            f"simulations{rejected}; acceptance {self.acceptance:.1%}; effective sample size {self.ess:.0f}"
        )


@dataclass
class StageRecord:
    """A stage so far. The two counts include a last round that a budget cut short."""

    particles: Particles
    rounds: list[Round]
    simulations: int
    non_finite: int
    stopped: str | None = None


@dataclass(frozen=True)
class Posterior:
    """Weighted particles. Each holds the parameters of its whole line of descent through the stages."""

    params: dict[str, np.ndarray] = field(repr=False)  # [particle, ...]
    log_weights: np.ndarray = field(repr=False)
    distances: dict[str, np.ndarray] = field(repr=False)  # of the last stage, by stream
    seeds: np.ndarray = field(repr=False)  # [stage, particle, 2]
    rounds: tuple[Round, ...] = field(repr=False)
    ess: float
    params_ess: dict[str, float]  # lower for early stages, where particles share ancestors
    simulations: int
    non_finite: int
    stopped: tuple[str, ...]  # the option that ended each stage

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    def mean(self, name: str) -> np.ndarray:
        return np.average(self._values(name), axis=0, weights=self.weights)

    def sd(self, name: str) -> np.ndarray:
        return np.sqrt(np.average((self._values(name) - self.mean(name)) ** 2, axis=0, weights=self.weights))

    def quantile(self, name: str, levels: Sequence[float] = (0.025, 0.5, 0.975)) -> np.ndarray:
        return weighted_quantile(self._values(name), self.weights, levels)

    def _values(self, name: str) -> np.ndarray:
        check_choice("parameter", name, self.params)
        return self.params[name]


def trace_back(stages: Sequence[Stage], records: Sequence[StageRecord]) -> Posterior:
    """Follows the last particles back through their ancestors. A name fitted twice keeps its later value."""
    last = records[-1].particles
    line = np.arange(len(last.values))
    params: dict[str, np.ndarray] = {}
    seeds = []
    for stage, record in zip(reversed(stages), reversed(records), strict=True):
        particles = record.particles.take(line)
        params = Prior(stage.priors).named(particles.values) | params
        seeds.append(particles.seeds)
        line = particles.ancestors
    return Posterior(
        params=params,
        log_weights=last.log_weights,
        distances=dict(zip(stages[-1].streams, last.distances.T, strict=True)),
        seeds=np.stack(seeds[::-1]),
        rounds=tuple(done for record in records for done in record.rounds),
        ess=records[-1].rounds[-1].ess,
        params_ess={name: distinct_size(values, last.weights) for name, values in params.items()},
        simulations=sum(record.simulations for record in records),
        non_finite=sum(record.non_finite for record in records),
        stopped=tuple(str(record.stopped) for record in records),
    )
