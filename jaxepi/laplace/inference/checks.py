"""Tests: of a model against a smaller one, and of the Laplace approximation itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxepi.errors import InputError
from jaxepi.laplace.inference.problem import ONLY, Problem, with_columns


@dataclass(frozen=True)
class LikelihoodRatio:
    statistic: Any
    df: int
    p_value: Any


@dataclass(frozen=True)
class Consistency:
    p_value: float  # Small if the approximation is biased, or if the simulator and the nll disagree.
    bias: dict[str, Any]  # Of each estimate.
    bias_se: dict[str, Any]  # Its simulation error.
    simulations: int  # Those with a finite likelihood.


def likelihood_ratio(gain: Any, df: int) -> LikelihoodRatio:
    """`gain` is the smaller model's nll less the larger one's."""
    if df < 1:
        raise InputError(
            "Call the test on the fit with more free parameters, and pass it the one with fewer."
        )
    if np.ndim(gain) == 0 and gain < -1e-4:
        raise InputError(
            "The larger model fits worse, so the models are not nested or it stopped at a local optimum. "
            "Start it from the smaller one's estimates."
        )
    statistic = np.where(gain < -1e-4, np.nan, np.maximum(2 * gain, 0))[()]
    return LikelihoodRatio(statistic, df, chdtrc(df, statistic))


def check_consistency(
    problem: Problem, simulate: Callable[..., Any], simulations: int, seed: int
) -> Consistency:
    """An exact likelihood's gradient averages zero over data simulated from it: Hotelling's test of that."""
    parameters, layout = problem.parameters, problem.parameters.layout
    inside = (problem.theta > parameters.lower[0]) & (problem.theta < parameters.upper[0])
    free = int(inside.sum())
    if not free or simulations < free + 2:
        raise InputError(f"The check needs a free parameter and at least {free + 2} simulations.")
    params = layout.split(layout.fill(problem.theta, parameters.elements[0]))
    scores = []
    for random in np.random.default_rng(seed).spawn(simulations):
        objective = problem.objective(with_columns(problem.data, simulate(params, random)))
        value, gradient = objective.evaluate(ONLY, problem.theta[None])
        if np.isfinite(value).all() and np.isfinite(gradient).all():
            scores.append(gradient[0, inside])
    count = len(scores)
    if count < free + 2:
        raise InputError(f"Only {count} of {simulations} simulated data sets have a finite likelihood.")
    if not np.ptp(scores, axis=0).all():
        raise InputError(
            "The simulated data sets are all alike. Draw from the generator that `simulate` is given."
        )
    mean = np.mean(scores, axis=0)
    inverse = np.linalg.inv(np.atleast_2d(np.cov(scores, rowvar=False)))
    statistic = count * (mean @ inverse @ mean) * (count - free) / (free * (count - 1))

    def by_name(values: Any) -> dict[str, Any]:
        every = np.full(len(inside), np.nan)
        every[inside] = values
        return layout.split(layout.fill(every, np.full(len(layout.slots), np.nan)))

    p_value = float(fdtrc(free, count - free, statistic))
    return Consistency(p_value, by_name(-inverse @ mean), by_name(np.sqrt(np.diag(inverse) / count)), count)
