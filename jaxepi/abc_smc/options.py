"""The sampler's settings and their limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from jaxepi.errors import InputError, unknown_name

MOST_PARTICLES = 100_000
MOST_PRIOR_DRAWS = 10_000_000
_METHODS = ("auto", "weights", "moves")
# Each parameter costs importance weights about an eighth of their effective sample size.
_MOST_WEIGHTED_PARAMETERS = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that `fit` and `fit_stages` share. A stage ends at whichever limit it meets first."""

    particles: int = 1000
    prior_draws: int | None = None  # simulations of the first round; ten for each particle by default
    quantile: float = 0.8  # of the last round's distances, which gives the next tolerance
    method: str = "auto"  # "weights" or "moves"; by default, weights for a stage with few parameters
    sweeps: int | None = None  # moves of each particle in a round; by default one for every two parameters
    rounds: int = 100
    tolerance: float | Mapping[str, float] = 0.0  # the lowest, for all streams or for some by name
    min_acceptance: float = 0.01
    max_simulations: int | None = None  # for all stages together, as is max_seconds
    max_seconds: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self._check("particles", Integral, 2, MOST_PARTICLES)
        self._check("rounds", Integral, 1, math.inf)
        self._check("seed", Integral, 0, math.inf)
        self._check("quantile", Real, 0.01, 0.99)
        if self.method not in _METHODS:
            raise unknown_name("method", self.method, _METHODS)
        if isinstance(self.tolerance, Mapping):
            for lowest in self.tolerance.values():
                Options(tolerance=lowest)
        else:
            self._check("tolerance", Real, 0, math.inf)
        self._check("min_acceptance", Real, 1e-9, 1)
        for name, kind, lowest, highest in (
            ("prior_draws", Integral, self.particles, MOST_PRIOR_DRAWS),
            ("sweeps", Integral, 1, math.inf),
            ("max_simulations", Integral, 1, math.inf),
            ("max_seconds", Real, 0, math.inf),
        ):
            if getattr(self, name) is not None:
                self._check(name, kind, lowest, highest)

    def _check(self, name: str, kind: type, lowest: float, highest: float) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, kind) or not lowest <= value <= highest:  # type: ignore[operator]
            what = "a whole number" if kind is Integral else "a number"
            limits = f"of at least {lowest:,}" if highest == math.inf else f"from {lowest:,} to {highest:,}"
            raise InputError(f"{name} must be {what} {limits}, not {value!r}.")

    def _uses_moves(self, parameters: int) -> bool:
        return self.method == "moves" or (self.method == "auto" and parameters > _MOST_WEIGHTED_PARAMETERS)

    def _lowest_tolerance(self, stream: str) -> float:
        return self.tolerance.get(stream, 0) if isinstance(self.tolerance, Mapping) else self.tolerance

    @property
    def _first_round(self) -> int:
        return self.prior_draws or 10 * self.particles
