"""The one kind of result that both ways of stating a model give."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np

from jaxepi.laplace.optimiser import Optimum
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.verdict import Verdict
from jaxepi.status import Status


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
    # Gives the problem behind one series, for inference after the fit.
    _problem: Callable[[int], Any] | None = field(default=None, compare=False)

    @classmethod
    def _of(cls, parameters: Parameters, optimum: Optimum, verdict: Verdict, **rest: Any) -> "Fit":
        layout = parameters.layout
        return cls(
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

    def __getitem__(self, index: int) -> "Fit":
        if np.ndim(self.nll) == 0:
            raise TypeError("This fit is of one series, so it cannot be indexed.")
        one = {
            entry.name: jax.tree.map(lambda array: array[index], getattr(self, entry.name))
            for entry in fields(self)
            if entry.name not in ("free", "_problem")
        }
        one["status"] = Status(one["status"])
        if self.lengths is not None:
            for name in ("effects", "effects_se", "states", "states_se"):
                one[name] = jax.tree.map(lambda array: array[: self.lengths[index]], one[name])
        problem = self._problem
        return replace(self, **one, _problem=problem and (lambda _: problem(index)))
