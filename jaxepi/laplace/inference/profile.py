"""The profile likelihood of one parameter, and the interval where it stays near its maximum."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.arrays import Floats
from jaxepi.laplace.inference.problem import Problem
from jaxepi.laplace.inference.reparametrised import Reparametrised
from jaxepi.laplace.search.optimum import minimise

_MOST_POINTS = 40
_ROOT_TOLERANCE = 1e-5
_LARGEST_SHORTFALL = 1e-4


@dataclass(frozen=True)
class Profile:
    """An end is the parameter's bound, or infinite, if the likelihood never falls far enough on that side.

    It is NaN if the model could not be fitted that far out.
    """

    lower: float
    upper: float
    values: Floats
    nll: Floats


def profile(
    problem: Problem | Reparametrised,
    slot: int,
    best: float,
    spread: Floats,
    level: float,
    at: ArrayLike | None,
) -> Profile:
    target = NormalDist().inv_cdf((1 + level) / 2)
    centre = problem.theta[slot]
    wanted = None if at is None else np.asarray(at, float).ravel()
    ends, points = [], {centre: best}
    for sign in (-1, 1):
        walk = _Walk(problem, slot, spread)
        ends.append(walk.find_end(sign, best, target))
        if wanted is not None:
            outwards = sorted(wanted[sign * (wanted - centre) > 0], key=lambda value: abs(value - centre))
            walk = _Walk(problem, slot, spread)
            for value in outwards:
                walk.fit_at(value)
        points |= walk.points
    values = np.array(sorted(points)) if wanted is None else wanted
    return Profile(ends[0], ends[1], values, np.array([points.get(value, np.nan) for value in values]))


class _Walk:
    """Refits with one parameter held, each starting from the last that worked."""

    def __init__(self, problem: Problem | Reparametrised, slot: int, spread: Floats) -> None:
        self.problem, self.slot, self.theta = problem, slot, problem.theta
        self.objective = problem.objective(problem.data)
        self.points: dict[float, float] = {}
        variance = spread[slot, slot]
        self.se = np.sqrt(variance) if variance > 0 else 0.1 * max(abs(self.theta[slot]), 1.0)
        self.ridge = spread[slot] / variance if variance > 0 else np.zeros(len(spread))

    def fit_at(self, value: float) -> tuple[float, float]:
        """The profile nll and its slope."""
        lower, upper = self.problem.parameters.lower.copy(), self.problem.parameters.upper.copy()
        lower[0, self.slot] = upper[0, self.slot] = value
        # The quadratic approximation's ridge is a good guide only nearby.
        reach = np.clip(value - self.theta[self.slot], -2 * self.se, 2 * self.se)
        for guess in (self.theta + reach * self.ridge, self.theta):
            found = minimise(self.objective, np.clip(guess, lower, upper), lower, upper, tolerance=1e-8)
            if np.isfinite(found.value[0]) and found.shortfall[0] < _LARGEST_SHORTFALL:
                self.theta, self.points[value] = found.theta[0], found.value[0]
                return found.value[0], found.gradient[0, self.slot]
        return np.nan, np.nan

    def find_end(self, sign: int, best: float, target: float) -> float:
        """Newton's method, kept in a bracket, on the root of the deviance, which is nearly linear."""
        centre = self.problem.theta[self.slot]
        bound = (self.problem.parameters.upper if sign > 0 else self.problem.parameters.lower)[0, self.slot]
        room = abs(bound - centre)
        inside, outside, distance = 0.0, np.inf, min(target * self.se, room)
        last_root = -np.inf
        for _ in range(_MOST_POINTS):
            if inside >= room:
                return float(bound)
            nll, slope = self.fit_at(bound if distance == room else centre + sign * distance)
            root = np.sqrt(2 * np.maximum(nll - best, 1e-300))
            if abs(root - target) < _ROOT_TOLERANCE:
                return float(centre + sign * distance)
            if root < target:
                if outside == np.inf and abs(root - last_root) < 1e-4 and distance > 4 * target * self.se:
                    return float(bound)  # The profile has levelled off.
                inside, last_root = distance, root
            else:
                outside = distance
            newton = distance + (target - root) * root / (sign * slope) if sign * slope > 0 else np.inf
            if not inside < newton < outside:
                newton = (inside + outside) / 2
            distance = min(newton, 2 * distance, room)
        return np.nan
