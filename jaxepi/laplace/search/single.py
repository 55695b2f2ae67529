"""One problem as an objective for the search, with its Hessian by differences of the exact gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.search.steps import scaled_eigen

# In standard errors, given the other parameters. Central differences are good to seven digits between these.
_SHORTEST, _LONGEST = 1e-6, 1e-3
_FARTHEST = 1e-2  # Of a parameter's size, for one on level ground, whose standard error says nothing.
_MOST_SHORTENINGS = 5
_ASYMMETRY = 1e-6  # At unit diagonal.
_WEAK = 1e-3  # An eigenvalue at unit diagonal, which has lost three of those digits.


class Evaluation(NamedTuple):
    value: Any  # NaN unless a proper mode was found and the structure fits
    gradient: Any
    mode: Any
    variance: Any  # of each effect, given the parameters
    step: Any
    fits: Any


class SingleObjective:
    usual_step = 1e-4  # Of a parameter's size.
    rough_hessians: float = 1  # How many are still to come. The first only starts the search.

    def __init__(self, parameters: Parameters, start: Floats) -> None:
        self.parameters, self.start, self.evaluations = parameters, start, 0
        self.latest: Evaluation
        self.best: Evaluation | None = None
        # Of the mode, at the last Hessian.
        self.sensitivity = np.zeros((parameters.layout.free_count, len(start)))
        self.errors = np.full(parameters.layout.free_count, np.nan)

    def at(self, theta: Floats) -> Evaluation:
        raise NotImplementedError

    def near(self, theta: Floats) -> Callable[[Floats], Evaluation]:
        """`at` for points very close to the best one. Its errors need only be even in the distance."""
        return self.at

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        self.latest, self._latest_theta = self.at(theta[0]), theta[0].copy()
        self.evaluations += 1
        return np.asarray(self.latest.value)[None], np.asarray(self.latest.gradient)[None]

    def accept(self, which: Indices) -> None:
        if len(which):
            self.best, self.best_theta, self.start = self.latest, self._latest_theta, self.latest.mode

    def steps(self, theta: Floats) -> Floats:
        longest = np.fmin(_LONGEST * self.errors, _FARTHEST * np.maximum(abs(theta), 1))
        return np.fmin(
            np.fmax(self.usual_step * np.maximum(abs(theta), 0.1), _SHORTEST * self.errors), longest
        )

    def hessian(self, which: Indices, thetas: Floats) -> Floats:
        theta, lower, upper = thetas[0], self.parameters.lower[0], self.parameters.upper[0]
        is_rough, self.rough_hessians = self.rough_hessians > 0, self.rough_hessians - 1
        rows = self._differences(near := self.near(theta), theta, is_rough)
        # The short cut fails where effects are tied tightly together, as at a correlation next to 1.
        if not is_rough and near != self.at and _asymmetry(rows) > _ASYMMETRY:
            rows = self._differences(near := self.at, theta, is_rough)
        room = np.minimum(theta - lower, upper - theta)
        inside = np.flatnonzero(room > self.steps(theta))
        if not is_rough and inside.size and np.isfinite(rows[np.ix_(inside, inside)]).all():
            self._along_weak_axes(
                near, theta, rows, inside, np.minimum(room, _FARTHEST * np.maximum(abs(theta), 1))
            )
        return rows[None]

    def _differences(self, near: Callable[[Floats], Evaluation], theta: Floats, is_rough: bool) -> Floats:
        """Central ones, or forward ones at a bound and where five digits will do."""
        rows, lower, upper = np.empty((len(theta),) * 2), self.parameters.lower[0], self.parameters.upper[0]
        for index, step in enumerate(np.diag(self.steps(theta))):
            for _ in range(_MOST_SHORTENINGS):
                ends = theta - step, theta + step
                if is_rough or (ends[0] < lower).any() or (ends[1] > upper).any():
                    # The error of one side grows with the step, and not with its square.
                    way = (
                        1
                        if upper[index] - theta[index] >= min(step[index], theta[index] - lower[index])
                        else -1
                    )
                    ends = theta, np.clip(theta + way * step / 100, lower, upper)
                low, high = (self.best if end is theta and self.best else near(end) for end in ends)
                width = (ends[1] - ends[0])[index] or 1.0
                with np.errstate(all="ignore"):
                    rows[index] = (np.asarray(high.gradient) - low.gradient) / width + 0 * (
                        high.value + low.value
                    )
                    self.sensitivity[index] = (np.asarray(high.mode) - low.mode) / width
                    self.errors[index] = abs(rows[index, index]) ** -0.5
                if step[index] <= 10 * _LONGEST * self.errors[index]:
                    break
                step = step * np.clip(
                    np.nan_to_num(_LONGEST * self.errors[index] / step[index], nan=1e-2), 1e-4, 1
                )
        return rows

    @np.errstate(all="ignore")
    def _along_weak_axes(self, near: Any, theta: Floats, rows: Floats, inside: Indices, room: Floats) -> None:
        """Measures again where parameters all but cancel, as collinear covariates do, and so cost digits."""
        block = np.ix_(inside, inside)
        values, axes, scale = scaled_eigen((rows[block] + rows[block].T) / 2)
        rotated, moves = np.diag(values), axes.T @ (self.sensitivity[inside] / scale[:, None])
        measured: list[int] = []
        for k in np.flatnonzero(abs(values) < _WEAK).tolist():
            step = np.zeros(len(theta))
            length = min(_LONGEST / abs(values[k]) ** 0.5, (room[inside] * scale / abs(axes[:, k])).min())
            step[inside] = length * axes[:, k] / scale
            low, high = near(theta - step), near(theta + step)
            if np.isfinite([low.value, high.value, *low.gradient, *high.gradient]).all():
                row = (high.gradient - low.gradient)[inside] / scale @ axes / (2 * length)
                row[measured] = rotated[k, measured]  # The weaker of two axes has the longer step.
                rotated[k], rotated[:, k], moves[k] = row, row, (high.mode - low.mode) / (2 * length)
                measured.append(k)
        if measured:
            back = axes * scale[:, None]
            rows[block], self.sensitivity[inside] = back @ rotated @ back.T, back @ moves


@np.errstate(all="ignore")
def _asymmetry(rows: Floats) -> float:
    scale = np.sqrt(abs(np.diag(rows)))
    return float(np.nan_to_num(abs(rows - rows.T) / np.outer(scale, scale), nan=1.0).max(initial=0))
