"""The one kind of result that both ways of stating a model give."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.arrays import Floats
from jaxepi.entries import as_whole
from jaxepi.errors import InputError, check_level, unknown_name
from jaxepi.laplace.parameters import FIXED, Parameters
from jaxepi.laplace.search.optimum import Optimum
from jaxepi.laplace.search.verdict import Verdict
from jaxepi.laplace.summary import summarise
from jaxepi.status import Status

# Inference is imported when it is used, since some of it needs SciPy.
if TYPE_CHECKING:
    from jaxepi.laplace.inference.checks import Consistency, LikelihoodRatio
    from jaxepi.laplace.inference.derived import Derived
    from jaxepi.laplace.inference.importance import Importance
    from jaxepi.laplace.inference.problem import Problem
    from jaxepi.laplace.inference.profile import Profile


@dataclass(frozen=True, repr=False)
class Fit:
    """Estimates, as NumPy arrays. A fit of many series has a leading axis over them; `fit[i]` picks one.

    Standard errors of random effects and states include the uncertainty of the parameters.
    """

    status: Any
    message: Any
    nll: Any
    params: dict[str, Any]
    params_se: dict[str, Any]  # NaN where fixed or on a bound.
    free: tuple[str, ...]  # Names along the axes of `gradient` and `covariance`.
    gradient: Any
    covariance: Any
    evaluations: Any
    effects: Any = None
    effects_se: Any = None
    states: Any = None  # State-space models only: the state after each step.
    states_se: Any = None
    final_covariance: Any = None  # Of the last state, flattened.
    lengths: Any = None
    structure: str | None = None  # `Model` only: what was found of the random effects' Hessian.
    # Gives the problem behind one series, for inference after the fit.
    _problem: Callable[[int], "Problem"] | None = field(default=None, compare=False)
    shared: tuple[str, ...] = ()  # Those of `free` that are the same for all series.

    def __getitem__(self, index: int) -> "Fit":
        if np.ndim(self.nll) == 0:
            raise TypeError("This fit is of one series, so it cannot be indexed.")
        one = {
            entry.name: jax.tree.map(lambda array: array[index], getattr(self, entry.name))
            for entry in fields(self)
            if entry.name not in ("free", "structure", "_problem", "shared")
        }
        for name in ("params", "params_se"):  # JAX sorted the names.
            one[name] = {key: one[name][key] for key in self.params}
        one["status"] = Status(one["status"])
        if self.lengths is not None:
            for name in ("effects", "effects_se", "states", "states_se"):
                one[name] = jax.tree.map(lambda array: array[: self.lengths[index]], one[name])
        problem = self._problem
        return replace(self, **one, _problem=problem and (lambda _: problem(index)))

    def __getstate__(self) -> dict[str, Any]:
        """The estimates are pickled, and the compiled model is not."""
        return vars(self) | {"_problem": None}

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """The verdict and a table of estimates."""
        return summarise(self)

    @property
    def aic(self) -> Any:
        """Series that share parameters have one between them."""
        nll, count = self._whole() if self.shared and np.ndim(self.nll) else (self.nll, len(self.free))
        return 2 * nll + 2 * count

    def _whole(self) -> tuple[Any, int]:
        """The nll and the number of parameters of all the series that were fitted."""
        fitted = np.isfinite(self.nll) & (self.status != Status.FAILED)
        return self.nll[fitted].sum(), len(self.shared) + int(fitted.sum()) * (
            len(self.free) - len(self.shared)
        )

    def likelihood_ratio_test(self, smaller: "Fit") -> "LikelihoodRatio":
        """The chi-squared test of a model nested in this one, fitted to the same data."""
        from jaxepi.laplace.inference.checks import likelihood_ratio

        if np.shape(self.nll) != np.shape(smaller.nll):
            raise InputError("The two fits must be of the same series.")
        failed = (self.status == Status.FAILED) | (smaller.status == Status.FAILED)
        if self.shared or smaller.shared:
            if (
                not np.ndim(failed)
                or failed.all()
                or ((self.status == Status.FAILED) != (smaller.status == Status.FAILED)).any()
            ):
                raise InputError(
                    "With shared parameters, compare whole fits in which the same series were fitted."
                )
            (nll, count), (smaller_nll, smaller_count) = self._whole(), smaller._whole()
            return likelihood_ratio(smaller_nll - nll, count - smaller_count)
        if np.ndim(failed) == 0 and failed:
            raise InputError("A failed fit has no maximum likelihood to compare. See its message.")
        gain = np.where(failed, np.nan, smaller.nll - self.nll)
        return likelihood_ratio(gain, len(self.free) - len(smaller.free))

    def derive(
        self,
        function: Callable[[dict[str, Any]], Any],
        *,
        bias_correct: bool = False,
        corrected_se: bool = False,
        covariance: bool = False,
    ) -> "Derived":
        """Any JAX function of parameters and random effects, with standard errors by the delta method.

        It is given one dict of both; that of a state-space model has the entries "effects" and "states".
        `bias_correct` adds its mean over the effects, and `corrected_se` that mean's standard error too.
        """
        from jaxepi.laplace.inference.derived import derive

        return derive(
            self._solved(),
            self.covariance,
            function,
            bias_correct=bias_correct,
            corrected_se=corrected_se,
            covariance=covariance,
        )

    def draw(self, count: int = 1000, *, seed: int = 0) -> dict[str, Any]:
        """Draws of parameters and random effects from their joint normal approximation, on the first axis."""
        from jaxepi.laplace.inference.derived import draw

        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"The number of draws must be a whole number above zero, not {count}.")
        return draw(self._solved(), self.covariance, count, seed)

    def joint_precision(self) -> Any:
        """Of the `free` parameters and then the free effects, flattened, as a SciPy sparse matrix."""
        from jaxepi.laplace.inference.derived import joint_precision

        problem = self._solved()
        if held := [
            name for name, variance in zip(self.free, np.diag(self.covariance), strict=True) if not variance
        ]:
            raise InputError(f"There is no precision at a boundary. Fit again with {', '.join(held)} fixed.")
        return joint_precision(problem, self.covariance)

    def importance_sample(self, draws: int = 2000, *, seed: int = 0, refit: bool = True) -> "Importance":
        """The marginal nll without the Laplace approximation's error, and with `refit` the estimates too."""
        from jaxepi.laplace.inference.importance import BATCHES, importance_sample

        draws, problem = as_whole("draws", draws, 2 * BATCHES, 10**8), self._solved(alone=refit)
        if not len(problem.mode):
            raise InputError("This model has no random effects, so its likelihood is exact already.")
        return importance_sample(problem, self.covariance, draws, seed, refit)

    def profile(
        self, name: str | Callable[[dict[str, Any]], Any], *, level: float = 0.95, at: ArrayLike | None = None
    ) -> "Profile":
        """The profile likelihood interval of a parameter such as "beta[2]", or of a JAX function of the
        parameters, and the curve at `at`.
        """
        from jaxepi.laplace.inference.profile import profile
        from jaxepi.laplace.inference.reparametrised import Reparametrised

        check_level(level)
        problem = self._solved(alone=True)
        if callable(name):
            new = Reparametrised(problem, name, self.covariance)
            return profile(new, new.slot, self.nll, new.spread, level, at)
        layout = problem.parameters.layout
        slots = dict(zip(layout.every_label, layout.slots, strict=True))
        if (slot := slots.get(name.replace(", ", ","))) is None:
            raise unknown_name("parameter", name, slots)
        if slot == FIXED:
            raise InputError(f"'{name}' is fixed, so it has no profile.")
        return profile(problem, slot, self.nll, self.covariance, level, at)

    def residuals(
        self,
        name: str | None = None,
        *,
        kind: Literal["gaussian", "count", "continuous"] = "gaussian",
        seed: int = 0,
    ) -> Floats:
        """One-step-ahead residuals of `data[name]`, whose density must use `densities.if_observed`."""
        from jaxepi.laplace.inference.residuals import residuals

        return residuals(self._solved(), name, kind, seed)

    def check_consistency(
        self,
        simulate: Callable[[dict[str, Any], np.random.Generator], Any],
        *,
        simulations: int = 100,
        seed: int = 0,
    ) -> "Consistency":
        """Test for bias from the Laplace approximation.

        `simulate(params, generator)` draws new random effects and returns the entries of the data that
        follow.
        """
        from jaxepi.laplace.inference.checks import check_consistency

        return check_consistency(self._solved(), simulate, simulations, seed)

    def _solved(self, alone: bool = False) -> "Problem":
        """`alone` is for what fits the series again without the others."""
        if alone and self.shared:
            raise InputError(
                f"This series shares {', '.join(self.shared)} with others, so it cannot be refitted alone. "
                "Compare whole fits with likelihood_ratio_test."
            )
        if np.ndim(self.nll):
            raise InputError("This fit holds many series. Pick one first, as in fit[0].")
        if self.status == Status.FAILED:
            raise InputError(f"The fit failed, so nothing can be inferred from it. {self.message}")
        if self._problem is None:
            raise InputError(
                "This fit was pickled, which drops its model. Fit again, starting from its estimates."
            )
        return self._problem(0)


def fit_of(parameters: Parameters, optimum: Optimum, verdict: Verdict, **rest: Any) -> Fit:
    layout = parameters.layout
    return Fit(
        status=verdict.status,
        message=verdict.message,
        nll=np.where(np.isfinite(optimum.value), optimum.value, np.nan),
        params=layout.split(layout.fill(optimum.theta, parameters.elements)),
        params_se=layout.split(layout.fill(verdict.se, np.full_like(parameters.elements, np.nan))),
        free=tuple(layout.labels),
        gradient=optimum.gradient,
        covariance=verdict.covariance,
        evaluations=optimum.evaluations,
        **rest,
    )
