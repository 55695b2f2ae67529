"""Measures and corrects the Laplace approximation's error, by weighting draws from it.

Independent blocks of effects are weighted apart, so thousands of groups need no more draws than one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from jaxepi.arrays import Floats
from jaxepi.laplace.inference.derived import root_of
from jaxepi.laplace.inference.gaussian import Gaussian
from jaxepi.laplace.inference.problem import Problem
from jaxepi.laplace.search.steps import bfgs_update

BATCHES = 50  # Their spread gives the standard errors, to about a tenth.
_STEP = 1e-3  # In standard errors, for differences with the same draws.
_SETTLED = 1e-3  # A step in standard errors, which is far below the simulation's own error.
_MOST_STEPS = 30
_FEWEST_EFFECTIVE = 100  # With fewer, the weights' own spread is not to be trusted.


@dataclass(frozen=True)
class Importance:
    """Each `_se` is the simulation's error, which falls with the square root of the draws."""

    nll: float  # The marginal nll at the fit's estimates.
    nll_se: float
    laplace_error: float  # The approximation less that.
    effective_draws: float  # Of the block that has the fewest.
    message: str  # Empty unless the figures are in doubt.
    params: dict[str, Any] | None = None  # The estimates that maximise the corrected likelihood.
    params_se: dict[str, Any] | None = None


class _Sample(NamedTuple):
    nll: float
    laplace: float
    influence: Floats  # Each batch's share in the error of the nll.
    effective_draws: float


def log_ratios(gaussian: Gaussian, noise: Floats) -> Floats:
    """Of the effects' true density to the approximation, [row, block], and 0 at the mode."""
    joint = gaussian.joint(gaussian.mode + np.vstack([0 * noise[0], gaussian.draw(noise)]))
    members = csr_array(
        (np.ones(noise.shape[1]), (np.arange(noise.shape[1]), gaussian.blocks)),
        (noise.shape[1], joint.shape[1]),
    )
    ratios = joint[0] - joint[1:] + noise**2 @ members / 2
    return np.where(np.isnan(ratios), -np.inf, ratios)  # Where the nll is undefined there is no probability.


def importance_sample(problem: Problem, spread: Floats, draws: int, seed: int, refit: bool) -> Importance:
    pairs = -(-draws // (2 * BATCHES))

    def sample(theta: Floats) -> _Sample:
        gaussian, random = problem.around(theta), np.random.default_rng(seed)
        if not np.isfinite(gaussian.nll):
            return _Sample(np.nan, np.nan, np.full(BATCHES, np.nan), 0.0)
        sums = []
        for _ in range(BATCHES):
            noise = random.normal(size=(pairs, len(gaussian.mode)))
            ratios = log_ratios(gaussian, np.vstack([noise, -noise]))  # Opposite draws cancel the skew.
            sums.append(logsumexp([ratios, 2 * ratios], axis=1))
        (total, squares), shares = (
            logsumexp(sums, axis=0),
            softmax(np.array(sums)[:, 0], axis=0) - 1 / BATCHES,
        )
        # The logarithm of a mean is too low by half its variance, which adds up over many blocks.
        correction = (total - np.log(2 * pairs * BATCHES)).sum() + (shares**2).sum() / 2
        return _Sample(
            gaussian.nll - correction, gaussian.nll, shares.sum(axis=1), np.exp(2 * total - squares).min()
        )

    here, params, params_se, message = sample(problem.theta), None, None, ""
    if refit:
        layout, (theta, errors) = problem.parameters.layout, _refit(sample, problem, spread)
        params = layout.split(layout.fill(theta, problem.parameters.elements[0]))
        params_se = layout.split(layout.fill(errors, np.full(len(layout.slots), np.nan)))
        message = "The corrected likelihood has no maximum nearby, within the bounds." * bool(
            np.isnan(theta).any()
        )
    if here.effective_draws < _FEWEST_EFFECTIVE:
        message = (
            f"Only {here.effective_draws:.0f} draws count, so the errors may be larger than they say. "
            "Take more draws. If that does not help, the approximation is too far off to correct."
        )
    return Importance(
        here.nll,
        float(_error(here.influence)),
        here.laplace - here.nll,
        here.effective_draws,
        message,
        params,
        params_se,
    )


def _error(influence: Floats) -> Any:
    return np.sqrt((influence**2).sum(axis=-1) * BATCHES / (BATCHES - 1))


def _refit(sample: Any, problem: Problem, spread: Floats) -> tuple[Floats, Floats]:
    """Quasi-Newton steps in units of the Laplace fit's errors. Parameters that it holds stay."""
    moving, (lower, upper) = np.diag(spread) > 0, (problem.parameters.lower[0], problem.parameters.upper[0])
    root = np.zeros((len(moving), moving.sum()))
    root[moving] = root_of(spread[np.ix_(moving, moving)])
    theta, curvature, step, gradient = problem.theta, np.eye(root.shape[1]), None, np.zeros(root.shape[1])
    for _ in range(_MOST_STEPS):
        sides = [(sample(theta + _STEP * axis), sample(theta - _STEP * axis)) for axis in root.T]
        before, gradient = gradient, np.array([high.nll - low.nll for high, low in sides]) / (2 * _STEP)
        if not np.isfinite(gradient).all():
            break
        if step is not None:
            curvature = bfgs_update(curvature[None], step[None], (gradient - before)[None])[0]
        step = -np.linalg.solve(curvature, gradient)
        step /= max(1.0, float(np.linalg.norm(step)) / 2)
        theta = theta + root @ step
        if ((theta < lower) | (theta > upper)).any():
            break
        if np.linalg.norm(step) < _SETTLED:
            influence = np.array([high.influence - low.influence for high, low in sides]).reshape(
                -1, BATCHES
            ) / (2 * _STEP)
            return theta, _error(root @ np.linalg.solve(curvature, influence))
    return theta * np.nan, theta * np.nan
