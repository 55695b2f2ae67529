"""Bounded trust-region quasi-Newton descent.

It asks for one evaluation of each unfinished problem a round. So finished problems cost nothing, stragglers
are regrouped, and none of this is compiled. No problem's path depends on another's.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxepi.arrays import Flags, Floats, Indices
from jaxepi.laplace.search import steps

_SMALLEST_RADIUS = 1e-10
_MOST_FAILED_STEPS = 12
# The trust region measures a parameter in ones, in tenths of itself if it is large, and in this many
# standard errors if that is less. Parameters of ordinary size are then all alike.
_ERRORS_IN_A_UNIT = 100.0
# In those ones or tenths. However wide the region grows, a parameter on level ground is not flung far out.
_LONGEST_STEP = 8.0
# A parameter that runs off still takes long steps, this share of itself, when little is left to gain. Descent
# pauses there, since much further on a covariance is so nearly singular that derivatives are noise.
_LONG_STEP, _PAUSING_GAIN = 0.01, 1e-6


class Objective(Protocol):
    """Independent functions to minimise. `which` picks problems, and `theta` has a row for each."""

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        """Values and gradients; not finite where there is none."""

    def accept(self, which: Indices) -> None:
        """The latest evaluation of these problems is their best so far: warm-start from it."""

    def hessian(self, which: Indices, theta: Floats) -> Floats:
        """Hessians [problem, free, free]. `theta` is always the last accepted point."""


class Limits(NamedTuple):
    max_step: float = np.inf
    max_evaluations: int = 500
    tolerance: float = 1e-10  # The gain of a Newton step with the true Hessian, below which descent ends.


def rounding_of(value: Floats) -> Floats:
    """A change of the nll that its rounding, and that of the inner search, could hide."""
    return 1e-7 + 1e-11 * np.abs(value)


class Descent:
    """The best point of each problem, with its curvature estimate and trust radius."""

    def __init__(self, objective: Objective, start: Floats, lower: Floats, upper: Floats, limits: Limits):
        count, free = start.shape
        self.objective, self.limits, self.bounds = objective, limits, (lower, upper)
        self.lower, self.upper = lower.copy(), upper.copy()  # Narrower where parameters are held.
        self.theta, self.gradient = start.copy(), np.zeros_like(start)
        self.value, self.radius = np.full(count, np.inf), np.zeros(count)
        self.hessian = np.full((count, free, free), np.nan)
        self.curvature = np.tile(np.eye(free), (count, 1, 1))
        self.evaluations, self.steps, self.failed_steps = np.zeros((3, count), dtype=int)
        self.age = np.ones(count, dtype=int)  # Moves since the true Hessian was taken.
        self.may_pause = np.ones(count, dtype=bool)

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        value, gradient = self.objective.evaluate(which, theta)
        self.evaluations[which] += 1
        usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        return np.where(usable, value, np.inf), np.where(usable[:, None], gradient, 0.0)

    def move(self, which: Indices, theta: Floats) -> Indices:
        """Start afresh from `theta`, whether or not it is better. Returns the problems that have a value."""
        value, gradient = self.evaluate(which, theta)
        usable = np.isfinite(value)
        self._adopt(which[usable], theta[usable], value[usable], gradient[usable])
        self.hold(which[usable], np.zeros_like(theta[usable], dtype=bool))
        self.may_pause[which[usable]] = True
        return which[usable]

    def hold(self, which: Indices, held: Flags) -> None:
        """Keep these parameters where they are, and free all others."""
        for working, bound in zip((self.lower, self.upper), self.bounds, strict=True):
            working[which] = np.where(held, self.theta[which], bound[which])
        self.radius[which], self.failed_steps[which] = min(self.limits.max_step, 1.0), 0

    def measure_curvature(self, which: Indices) -> None:
        if which.size:
            hessian = np.asarray(self.objective.hessian(which, self.theta[which]))
            self.hessian[which], self.age[which] = (hessian + hessian.swapaxes(1, 2)) / 2, 0
            self.trust_hessian(which)

    def trust_hessian(self, which: Indices) -> None:
        """Take the last true Hessian as the curvature. Rows of parameters that are held may be noise."""
        moving, identity = ~self._is_held(which), np.eye(self.theta.shape[1], dtype=bool)
        hessian = np.where(moving[:, :, None] & moving[:, None, :] | identity, self.hessian[which], 0.0)
        hessian = np.where(~moving[:, :, None] & ~np.isfinite(hessian), 1.0, hessian)
        usable = np.isfinite(hessian).all(axis=(1, 2))
        self.curvature[which[usable]] = steps.positive_definite(hessian[usable])

    def run(self, active: Indices) -> None:
        """Ends with the true Hessian of each problem at its best point."""
        resting, tolerance = np.arange(0), self.limits.tolerance
        while active.size or resting.size:
            if not active.size:
                # Apparent optima wait for one another, so that their Hessians fill whole chunks.
                self.measure_curvature(resting)
                active, resting = resting, np.arange(0)
            else:
                self.measure_curvature(active[self.age[active] >= 2 * self.theta.shape[1] + 10])
            step, gain = self.propose(active)
            is_stuck = (self.radius[active] < _SMALLEST_RADIUS) | (
                self.failed_steps[active] >= _MOST_FAILED_STEPS
            )
            checked = self.age[active] == 0
            # The true Hessian gets some slack, or near misses would each pay for a second one.
            done = is_stuck | self.is_spent(active) | (gain <= np.where(checked, 10 * tolerance, tolerance))
            is_long = (np.abs(step) > _LONG_STEP * np.abs(self.theta[active])).any(axis=1)
            done |= self.may_pause[active] & is_long & (gain <= np.where(checked, 3, 1) * _PAUSING_GAIN)
            resting = np.union1d(resting, active[done & ~checked])
            active = active[~done]
            if active.size:
                self._attempt(active, step[~done])

    def is_spent(self, which: Indices) -> Flags:
        """The start and the steps count against the budget. Checks of where they end do not."""
        return 1 + self.steps[which] >= self.limits.max_evaluations

    def propose(self, which: Indices) -> tuple[Floats, Floats]:
        """A step within the radius and the bounds, and the gain of the unrestricted Newton step."""
        theta, gradient, lower, upper = (
            a[which] for a in (self.theta, self.gradient, self.lower, self.upper)
        )
        curvature, unit = self.curvature[which], self._unit(which)
        radius = np.maximum(self.radius[which], _SMALLEST_RADIUS)
        held = self._is_held(which)
        step, gain = steps.limited_newton_step(curvature, gradient, held, unit, radius)
        outward = ((theta <= lower) & (step < 0)) | ((theta >= upper) & (step > 0))
        if (again := outward.any(axis=1)).any():
            arguments: Any = curvature, gradient, held | outward, unit, radius
            step[again] = steps.limited_newton_step(*(a[again] for a in arguments))[0]
        excess = np.linalg.norm(step, axis=1, keepdims=True) / self.limits.max_step
        return step / np.where(excess > 1.001, excess, 1.0), gain

    def _is_held(self, which: Indices) -> Flags:
        theta, gradient = self.theta[which], self.gradient[which]
        return ((theta <= self.lower[which]) & (gradient >= 0)) | (
            (theta >= self.upper[which]) & (gradient <= 0)
        )

    def _unit(self, which: Indices) -> Floats:
        return self._size(which) / np.maximum(
            self._precision(which), self.radius[which, None] / _LONGEST_STEP
        )

    def _size(self, which: Indices) -> Floats:
        return np.maximum(1.0, 0.1 * np.abs(self.theta[which]))

    def _precision(self, which: Indices) -> Floats:
        """How many times finer than its size a parameter is measured."""
        diagonal = np.abs(np.einsum("nii->ni", self.curvature[which]))
        return np.maximum(1.0, self._size(which) * np.sqrt(diagonal) / _ERRORS_IN_A_UNIT)

    def _attempt(self, which: Indices, step: Floats) -> None:
        trial = np.clip(self.theta[which] + step, self.lower[which], self.upper[which])
        step = trial - self.theta[which]
        value, gradient = self.evaluate(which, trial)
        self.steps[which] += 1
        old_gradient, curvature, unit = self.gradient[which], self.curvature[which], self._unit(which)
        slope = np.sum(old_gradient * step, axis=1)
        expected = -slope - steps.bend(curvature, step) / 2
        gained = self.value[which] - value
        # Where rounding hides a change of value, the gradients still measure it.
        hidden = np.abs(gained) < rounding_of(self.value[which])
        gained = np.where(hidden, -np.sum((old_gradient + gradient) * step, axis=1) / 2, gained)
        better = gained > 1e-4 * np.abs(expected)

        length, radius = np.linalg.norm(step / unit, axis=1), self.radius[which]
        widest = min(self.limits.max_step, _LONGEST_STEP) * self._precision(which).max(axis=1)
        grown = np.minimum(widest, np.maximum(radius, 2.5 * length))
        radius = np.where(gained > 0.6 * expected, grown, radius)
        self.radius[which] = np.where(
            better & (gained > 0.1 * expected), radius, length / np.where(better, 2, 3)
        )
        self.failed_steps[which] = np.where(better, 0, self.failed_steps[which] + 1)
        # Where the nll is not finite on a bound, as at an SD of zero, stop short of it by a negligible gain.
        short = _PAUSING_GAIN / np.clip(np.abs(old_gradient * step), 10 * _PAUSING_GAIN, 1.0)
        for working, bound in zip((self.lower, self.upper), self.bounds, strict=True):
            is_open = ~np.isfinite(value)[:, None] & (trial == bound[which])
            working[which] = np.where(is_open, trial - short * step, working[which])

        # A wild overshoot says little about the curvature here.
        informative = better | (gained > -2 * np.abs(slope))
        updated = steps.bfgs_update(curvature, step, gradient - old_gradient)
        self.curvature[which[informative]] = updated[informative]
        self._adopt(which[better], trial[better], value[better], gradient[better])

    def _adopt(self, which: Indices, theta: Floats, value: Floats, gradient: Floats) -> None:
        self.theta[which], self.value[which], self.gradient[which] = theta, value, gradient
        self.age[which] += 1
        self.objective.accept(which)
