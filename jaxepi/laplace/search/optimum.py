"""Descends, examines the place where that stopped, and goes on from there if it was no optimum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.arrays import Flags, Floats, Indices
from jaxepi.laplace.search.descent import Descent, Limits, Objective, rounding_of
from jaxepi.laplace.search.examination import Findings, Shape, examine, is_doubtful
from jaxepi.laplace.search.probes import LEVEL, NEGLIGIBLE_GAIN, FoundBetter, Point, run_together
from jaxepi.laplace.search.steps import scaled_eigen

_MOST_EXAMINATIONS = 8
_OTHER_VALUES = (-2.0, 2.0)  # Far to each side on the scale of a logit or of a correlation.
_LAST_LEAP = 8  # Newton steps. Each gains all but 1/e of what is left on an exponential slope.
_EDGES = (Shape.ON_BOUND, Shape.FALLING, Shape.RISING, Shape.IDLE)


class Optimum(NamedTuple):
    """Where each problem ended. Every field has a leading axis over the problems."""

    theta: Floats
    value: Floats
    gradient: Floats
    hessian: Floats  # The true one at theta, not the running estimate.
    shapes: NDArray[np.int_]  # [problem, free], each a `Shape`
    held: Flags  # [problem, free]: left out of the Hessian
    shortfall: Floats  # What a further Newton step of the others would gain. Infinite if the search gave up.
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
    search = _Search(objective, start, lower, upper, Limits(max_step, max_evaluations, tolerance))
    started = search.move(np.arange(len(start)), start)
    if start.shape[1]:
        if scale is None:
            search.measure_curvature(started)
        else:
            search.curvature[:] = np.eye(start.shape[1]) / scale[..., None] ** 2
        search.settle(started)
        search.try_again_from_edges(started)
        search.approach_limits(started)
    found = search.found
    return Optimum(
        search.theta,
        search.value,
        search.gradient,
        found.hessian,
        found.shapes,
        found.held,
        search.shortfall,
        search.evaluations,
    )


class _Saved(NamedTuple):
    theta: Floats
    value: Floats
    shortfall: Floats
    found: Findings


class _Search(Descent):
    def __init__(self, objective: Objective, start: Floats, lower: Floats, upper: Floats, limits: Limits):
        super().__init__(objective, start, lower, upper, limits)
        self.start, self.shortfall = start, np.zeros(len(start))
        self.found = Findings.ordinary(start, self.hessian, np.zeros(start.shape, dtype=bool))

    def settle(self, which: Indices) -> None:
        self.run(which)
        for turn in range(1, _MOST_EXAMINATIONS + 1):
            better = self._examine(which)
            self._hold_findings(which)
            self.shortfall[list(better)] = np.inf
            # After a pause, or where parameters that ran off kept the others from their own optimum.
            is_freed = self.may_pause[which] | (self.found.shapes[which] != Shape.CURVED).any(axis=1)
            is_unfinished = is_freed & (self.shortfall[which] > 10 * self.limits.tolerance)
            # A curved valley looks like a ridge until the search has reached its lowest point.
            is_early = self.may_pause[which] & (self.found.shapes[which] == Shape.UNIDENTIFIED).any(axis=1)
            self.hold(which[is_early], np.isin(self.found.shapes[which[is_early]], _EDGES))
            self.trust_hessian(which[is_early])
            is_unfinished |= is_early
            self.may_pause[which] = False
            which = which[(is_unfinished | np.isin(which, list(better))) & ~self.is_spent(which)]
            if not which.size or turn == _MOST_EXAMINATIONS:
                return
            if moving := [problem for problem in which if problem in better]:
                self._move_within_bounds(np.array(moving), np.array([better[i] for i in moving]))
            before = self.theta[which]
            self.run(which)
            which = which[np.isin(which, moving) | (self.theta[which] != before).any(axis=1)]

    def _examine(self, which: Indices) -> dict[int, Floats]:
        """Notes the findings, and returns the better points that some problems came upon."""
        theta, gradient, hessian = self.theta[which], self.gradient[which], self.hessian[which]
        lower, upper = (bound[which] for bound in self.bounds)
        self._note(which, Findings.ordinary(theta, hessian, (theta <= lower) | (theta >= upper)))
        was_cut_short = self.is_spent(which) & (self.propose(which)[1] > LEVEL)
        probes = {
            int(which[i]): examine(
                Point(theta[i], self.value[which[i]], gradient[i], hessian[i], lower[i], upper[i]),
                self.start[which[i]],
            )
            for i in np.flatnonzero(is_doubtful(theta, gradient, hessian, lower, upper) & ~was_cut_short)
        }
        better = {}
        for problem, answer in run_together(probes, self.evaluate).items():
            if isinstance(answer, FoundBetter):
                better[problem] = answer.theta
            else:
                self._note(problem, answer)
        return better

    def _note(self, which: Indices | int, findings: Findings) -> None:
        for kept, new in zip(self.found, findings, strict=True):
            kept[which] = new

    def try_again_from_edges(self, which: Indices) -> None:
        """Comes back from level ground where the search was lost far out on it, or may have been trapped.

        A parameter that has no effect at an edge can be what keeps the search there: a correlation of the
        wrong sign drives an SD to zero, and is then stuck with that sign.
        """
        for other in _OTHER_VALUES:
            is_idle = self.found.shapes[which] == Shape.IDLE
            is_lost = ~self._is_settled(which) & (self.found.foot[which] != self.theta[which]).any(axis=1)
            wanted = (is_idle.any(axis=1) | is_lost) & ~self.is_spent(which)
            which, is_idle, is_lost = which[wanted], is_idle[wanted], is_lost[wanted]
            if not which.size:
                return
            kept = _Saved(self.theta[which], self.value[which], self.shortfall[which], self._findings(which))
            lower, upper = (bound[which] for bound in self.bounds)
            with np.errstate(invalid="ignore"):
                within = (lower + upper + (upper - lower) * np.tanh(other / 2)) / 2
            elsewhere = np.where(np.isfinite(within), within, self.start[which] + other)
            self.settle(self._move_within_bounds(which, np.where(is_idle, elsewhere, kept.found.foot)))
            is_better = self.value[which] < kept.value + np.where(is_lost, LEVEL, -NEGLIGIBLE_GAIN)
            if (back := ~(is_better & self._is_settled(which))).any():
                # The objective keeps the random effects of its last point, so it has to go back too.
                is_back = np.isin(which[back], self._move_within_bounds(which[back], kept.theta[back]))
                self._note(which[back], Findings._make(array[back] for array in kept.found))
                self.shortfall[which[back]] = np.where(is_back, kept.shortfall[back], np.inf)

    def approach_limits(self, which: Indices) -> None:
        """Takes what runs off well past the pause, and what is next to a bound onto it."""
        which = which[self._is_settled(which)]
        theta, found, (lower, upper) = (
            self.theta[which],
            self._findings(which),
            (b[which] for b in self.bounds),
        )
        with np.errstate(all="ignore"):
            newton = np.nan_to_num(
                -self.gradient[which] / np.einsum("nii->ni", found.hessian), posinf=0, neginf=0
            )
        is_outward = found.shapes == np.where(newton > 0, Shape.RISING, Shape.FALLING)
        target = np.clip(theta + np.where(is_outward & found.held, _LAST_LEAP * newton, 0.0), lower, upper)
        nearer = np.where(theta - lower < upper - theta, lower, upper)
        target = np.where(found.shapes == Shape.ON_BOUND, nearer, target)
        rows = np.flatnonzero((target != theta).any(axis=1))
        if rows.size:
            gain = self.value[which[rows]] - self.evaluate(which[rows], target[rows])[0]
            rows = rows[
                (gain > -rounding_of(self.value[which[rows]])) & (gain < 10 * NEGLIGIBLE_GAIN)
            ]  # More could only be noise.
        if rows.size:
            self._move_within_bounds(which[rows], target[rows])
            for problem, held, earlier in zip(
                which[rows], found.held[rows], found.hessian[rows], strict=True
            ):
                if _is_much_the_same(
                    *(hessian[np.ix_(~held, ~held)] for hessian in (earlier, self.hessian[problem]))
                ):
                    self.found.hessian[problem] = self.hessian[problem]

    def _is_settled(self, which: Indices) -> Flags:
        return (self.shortfall[which] < NEGLIGIBLE_GAIN) & (self.found.shapes[which] <= Shape.IDLE).all(
            axis=1
        )

    def _findings(self, which: Indices) -> Findings:
        return Findings._make(array[which] for array in self.found)

    def _hold_findings(self, which: Indices) -> None:
        self.hold(which, self.found.held[which])
        self.trust_hessian(which)
        self.shortfall[which] = self.propose(which)[1]

    def _move_within_bounds(self, which: Indices, theta: Floats) -> Indices:
        moved = self.move(which, np.clip(theta, *(bound[which] for bound in self.bounds)))
        self.measure_curvature(moved)
        return moved


def _is_much_the_same(earlier: Floats, later: Floats) -> bool:
    """On the way to a limit a Hessian truly changes by about the gain. Any more is noise."""
    values, vectors, scale = scaled_eigen(earlier)
    errors = vectors / scale[:, None] / np.sqrt(values)
    return bool(np.abs(errors.T @ (later - earlier) @ errors).max(initial=0) < 10 * NEGLIGIBLE_GAIN)
