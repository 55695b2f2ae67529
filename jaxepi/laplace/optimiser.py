"""The outer optimiser: bounded trust-region quasi-Newton, over many independent problems at once.

It runs in NumPy and asks for one evaluation of each unfinished problem a round. So finished problems cost
nothing, stragglers are regrouped, and none of this is compiled. No problem's path depends on another's.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jaxepi.laplace.parameters import Floats

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_SMALLEST_RADIUS = 1e-10
_RELATIVE_NOISE = 1e-11
_MOST_FAILED_STEPS = 12


class Objective(Protocol):
    """Independent functions to minimise. `which` picks problems, and `theta` has a row for each."""

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        """Values and gradients; not finite where there is none."""

    def accept(self, which: Indices) -> None:
        """The latest evaluation of these problems is their best so far: warm-start from it."""

    def hessian(self, which: Indices, theta: Floats) -> Floats:
        """Hessians [problem, free, free]. `theta` is always the last accepted point."""


@dataclass(frozen=True)
class Optimum:
    """Where each problem ended. Every field has a leading axis over the problems."""

    theta: Floats
    value: Floats
    gradient: Floats
    hessian: Floats  # The true one at theta, not the running estimate.
    at_bound: Flags  # [problem, free]
    shortfall: Floats  # What a further Newton step would gain.
    evaluations: NDArray[np.int_]


def minimise(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    max_step: float = np.inf,
    max_evaluations: int = 500,
    tolerance: float = 1e-10,
    scale: Floats | None = None,
) -> Optimum:
    """Minimise until a Newton step with the true Hessian would gain less than `tolerance`.

    `scale` [problem, free] holds rough standard errors; without it the first curvature is the Hessian at the
    start.
    """
    search = _Search(objective, start, lower, upper, max_step)
    count, free = start.shape
    active = np.flatnonzero(np.isfinite(search.value)) if free else np.arange(0)
    if scale is None:
        search.measure_curvature(active)
    else:
        search.curvature[:] = np.eye(free) / scale[..., None] ** 2
    resting = np.arange(0)
    while active.size or resting.size:
        if not active.size:
            # Apparent optima wait for one another, so that their Hessians fill whole chunks.
            search.measure_curvature(resting)
            active, resting = resting, np.arange(0)
        else:
            search.measure_curvature(active[search.age[active] >= 2 * free + 10])
        step, gain = search.propose(active)
        spent = (search.evaluations[active] >= max_evaluations) | search.is_stuck(active)
        checked = search.age[active] == 0
        # The true Hessian gets some slack, or near misses would each pay for a second one.
        done = spent | (gain <= np.where(checked, 10 * tolerance, tolerance))
        resting = np.union1d(resting, active[done & ~checked])
        active = active[~done]
        if active.size:
            search.attempt(active, step[~done])
    everyone = np.arange(count)
    search.curvature = _positive_definite(search.hessian)
    shortfall = search.propose(everyone)[1] if free else np.zeros(count)
    at_bound = (search.theta <= lower) | (search.theta >= upper)
    return Optimum(
        search.theta, search.value, search.gradient, search.hessian, at_bound, shortfall, search.evaluations
    )


class _Search:
    """The best point of each problem, with its curvature estimate and trust radius."""

    def __init__(self, objective: Objective, start: Floats, lower: Floats, upper: Floats, max_step: float):
        count, free = start.shape
        self.objective, self.lower, self.upper, self.max_step = objective, lower, upper, max_step
        self.theta = start.copy()
        self.value, self.gradient = self._evaluate(np.arange(count), self.theta)
        objective.accept(np.flatnonzero(np.isfinite(self.value)))
        self.hessian = np.full((count, free, free), np.nan)
        self.curvature = np.tile(np.eye(free), (count, 1, 1))
        self.radius = np.minimum(max_step, np.maximum(1.0, 0.1 * np.linalg.norm(start, axis=1)))
        self.evaluations = np.ones(count, dtype=int)
        self.failed_steps = np.zeros(count, dtype=int)
        self.age = np.ones(count, dtype=int)  # Moves since the true Hessian was taken.

    def _evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        value, gradient = self.objective.evaluate(which, theta)
        usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        return np.where(usable, value, np.inf), np.where(usable[:, None], gradient, 0.0)

    def measure_curvature(self, which: Indices) -> None:
        if which.size:
            hessian = np.asarray(self.objective.hessian(which, self.theta[which]))
            self.hessian[which] = (hessian + hessian.swapaxes(1, 2)) / 2
            usable = which[np.isfinite(hessian).all(axis=(1, 2))]
            self.curvature[usable] = _positive_definite(self.hessian[usable])
            self.age[which] = 0

    def is_stuck(self, which: Indices) -> Flags:
        return (self.radius[which] < _SMALLEST_RADIUS) | (self.failed_steps[which] >= _MOST_FAILED_STEPS)

    def propose(self, which: Indices) -> tuple[Floats, Floats]:
        """A step within the radius and the bounds, and the gain of the unrestricted Newton step."""
        theta, gradient, lower, upper = (
            a[which] for a in (self.theta, self.gradient, self.lower, self.upper)
        )
        curvature, radius = self.curvature[which], self.radius[which]
        held = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
        step, gain = _limited_newton_step(curvature, gradient, held, radius)
        outward = ((theta <= lower) & (step < 0)) | ((theta >= upper) & (step > 0))
        if outward.any():
            step = _limited_newton_step(curvature, gradient, held | outward, radius)[0]
        return step, gain

    def attempt(self, which: Indices, step: Floats) -> None:
        trial = np.clip(self.theta[which] + step, self.lower[which], self.upper[which])
        step = trial - self.theta[which]
        value, gradient = self._evaluate(which, trial)
        self.evaluations[which] += 1
        old_gradient, curvature = self.gradient[which], self.curvature[which]
        slope = np.sum(old_gradient * step, axis=1)
        expected = -slope - np.einsum("ni,nij,nj->n", step, curvature, step) / 2
        gained = self.value[which] - value
        # Where rounding hides a change of value, the gradients still measure it.
        hidden = np.abs(gained) < 1e-7 + _RELATIVE_NOISE * np.abs(self.value[which])
        gained = np.where(hidden, -np.sum((old_gradient + gradient) * step, axis=1) / 2, gained)
        better = gained > 1e-4 * np.abs(expected)

        length, radius = np.linalg.norm(step, axis=1), self.radius[which]
        grown = np.minimum(self.max_step, np.maximum(radius, 2.5 * length))
        radius = np.where(gained > 0.6 * expected, grown, radius)
        self.radius[which] = np.where(
            better & (gained > 0.1 * expected), radius, length / np.where(better, 2, 3)
        )
        self.failed_steps[which] = np.where(better, 0, self.failed_steps[which] + 1)

        # A wild overshoot says little about the curvature here.
        informative = better | (gained > -2 * np.abs(slope))
        updated = _bfgs_update(curvature, step, gradient - old_gradient)
        self.curvature[which[informative]] = updated[informative]
        moved = which[better]
        self.theta[moved], self.value[moved], self.gradient[moved] = (
            trial[better],
            value[better],
            gradient[better],
        )
        self.age[moved] += 1
        self.objective.accept(moved)


def _positive_definite(hessian: Floats) -> Floats:
    """The same matrix with its eigenvalues made positive, judged with each parameter on its own scale."""
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    scale = np.sqrt(
        np.maximum(np.abs(np.einsum("nii->ni", hessian)), 1e-3 * np.abs(hessian).max(2, initial=0))
    )
    scale = np.maximum(scale, 1e-8)
    outer = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(hessian / outer)
    return outer * np.einsum("nik,nk,njk->nij", vectors, np.maximum(np.abs(values), 1e-12), vectors)


def _limited_newton_step(
    curvature: Floats, gradient: Floats, held: Flags, radius: Floats
) -> tuple[Floats, Floats]:
    """Levenberg's step of length at most about `radius`, with the `held` parameters left alone."""
    moving = ~held
    matrix = np.where(moving[:, :, None] & moving[:, None, :], curvature, np.eye(held.shape[1]))
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), 1e-30)
    along = np.einsum("nik,ni->nk", vectors, gradient * moving)
    damping = np.zeros((len(radius), 1))
    radius = np.maximum(radius, _SMALLEST_RADIUS)[:, None]
    with np.errstate(all="ignore"):
        for _ in range(12):  # Newton's method on 1 / length, which is nearly linear in the damping.
            step = along / (values + damping)
            length = np.linalg.norm(step, axis=1, keepdims=True)
            too_long = length > 1.001 * radius
            if not too_long.any():
                break
            slope = np.sum((step / length) ** 2 / (values + damping), axis=1, keepdims=True)
            damping += np.where(too_long, (length / radius - 1) / slope, 0.0)
        gain = np.sum(along**2 / values, axis=1) / 2
    return -np.einsum("nik,nk->ni", vectors, np.nan_to_num(step)) * moving, gain


def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Powell's damped update, which keeps the estimate positive definite."""
    with np.errstate(all="ignore"):
        foreseen = np.einsum("nij,nj->ni", curvature, step)
        along_foreseen = np.sum(step * foreseen, axis=1)[:, None]
        along_change = np.sum(step * change, axis=1)[:, None]
        weight = np.where(
            along_change < 0.2 * along_foreseen, 0.8 * along_foreseen / (along_foreseen - along_change), 1.0
        )
        change = weight * change + (1 - weight) * foreseen
        added = change[:, :, None] * (change / np.sum(step * change, axis=1)[:, None])[:, None, :]
        updated = curvature + added - foreseen[:, :, None] * (foreseen / along_foreseen)[:, None, :]
    return np.where(np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, curvature)
