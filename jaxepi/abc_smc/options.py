"""The sampler's settings and their limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from jaxepi.entries import as_number, as_whole
from jaxepi.errors import check_choice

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
        check_choice("method", self.method, _METHODS)
        if isinstance(self.tolerance, Mapping):
            vars(self)["tolerance"] = {
                name: Options(tolerance=v).tolerance for name, v in self.tolerance.items()
            }
        else:
            self._check("tolerance", as_number, 0, finite=False)
        self._check("particles", as_whole, 2, MOST_PARTICLES)
        self._check("rounds", as_whole, 1)
        self._check("seed", as_whole, 0)
        self._check("quantile", as_number, 0.01, 0.99)
        self._check("min_acceptance", as_number, 1e-9, 1)
        self._check("prior_draws", as_whole, self.particles, MOST_PRIOR_DRAWS)
        self._check("sweeps", as_whole, 1)
        self._check("max_simulations", as_whole, 1)
        self._check("max_seconds", as_number, 0, finite=False)

    def _check(self, name: str, read: Callable[..., float], *limits: float, **options: bool) -> None:
        if (given := getattr(self, name)) is not None or getattr(Options, name) is not None:
            value = read(name, given, *limits, **options)
            # A number stays as it was written, since that text names the checkpoint.
            if not isinstance(given, Integral if read is as_whole else Real):
                vars(self)[name] = value

    def _uses_moves(self, parameters: int) -> bool:
        return self.method == "moves" or (self.method == "auto" and parameters > _MOST_WEIGHTED_PARAMETERS)

    def _lowest_tolerance(self, stream: str) -> float:
        return self.tolerance.get(stream, 0) if isinstance(self.tolerance, Mapping) else self.tolerance

    @property
    def _first_round(self) -> int:
        return self.prior_draws or 10 * self.particles
