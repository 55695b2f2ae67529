"""One-step-ahead residuals, which are independent standard normal draws if the model is right.

With later observations left out as NaN, the marginal likelihood as a function of the current one is, up to a
constant, its predictive density given those before it.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from jaxepi.arrays import Floats
from jaxepi.errors import InputError, check_choice
from jaxepi.laplace.inference.problem import ONLY, Problem, with_columns

_NEGLIGIBLE = 18.0  # In nll above the smallest: a probability of 1e-8 times the largest.
_MOST_POINTS = 300
_LARGEST_COUNT = 1e8
_LARGEST_LAPLACE_ERROR = 2.0  # In nll. The approximation errs by tenths, and a flat direction gives over 10.

Predictive = Callable[[float], float]


def residuals(problem: Problem, name: str | None, kind: str, seed: int) -> Floats:
    check_choice("kind of residual", kind, ("gaussian", "count"))
    y = observations(problem, name)
    seen = y[~np.isnan(y)]
    if kind == "count" and ((seen < 0) | (seen != np.round(seen))).any():
        raise InputError("Residuals of kind 'count' need whole numbers of zero or more.")
    result = np.full(y.size, np.nan)
    uniform = np.random.default_rng(seed).random(y.size)
    sd = (seen.std() if seen.size else 0.0) or 1.0
    for index, nll in predictives(problem, name):
        if kind == "gaussian":
            result[index] = _standardise(nll, y.flat[index], sd)
        else:
            below, at, above = count_probabilities(nll, int(y.flat[index]), nll(np.nan))
            lower, upper = below + uniform[index] * at, above + (1 - uniform[index]) * at
            result[index] = ndtri(lower) if lower < upper else -ndtri(upper)
    return result.reshape(y.shape)


def observations(problem: Problem, name: str | None) -> Floats:
    if not isinstance(problem.data, Mapping):
        if name is None and hasattr(problem.data, "shape"):
            return np.asarray(problem.data, float)
        raise InputError(
            "Residuals need data that is a dict, with the observations' name, or one array, with none."
        )
    check_choice("entry of the data", name, problem.data)
    return np.asarray(problem.data[name], float)


def predictives(problem: Problem, name: str | None) -> Iterator[tuple[int, Predictive]]:
    """Each observation's flat index and predictive nll."""
    y = observations(problem, name)

    def nll_given(index: int, value: float) -> float:
        known = np.where(np.arange(y.size) < index, y.ravel(), np.nan)
        known[index] = value
        columns: Any = known.reshape(y.shape)
        data = with_columns(problem.data, columns if name is None else {name: columns})
        return float(problem.objective(data).evaluate(ONLY, problem.theta[None])[0][0])

    observed = np.flatnonzero(~np.isnan(y)).tolist()
    if len(observed) > 1 and not np.isfinite(nll_given(observed[-2], y.flat[observed[-2]])):
        raise InputError(
            "Residuals leave later observations out by setting them to NaN, and the likelihood is then not "
            "finite. Wrap the observations' density in densities.if_observed."
        )
    for index in observed:
        yield index, lambda value, index=index: nll_given(index, value)  # type: ignore[misc]


def _standardise(nll: Predictive, y: float, sd: float) -> float:
    """By the predictive density's mode and curvature. NaN where it has none, as under a flat prior."""
    mode = y
    for _ in range(30):
        step = 0.02 * sd
        left, middle, right = nll(mode - step), nll(mode), nll(mode + step)
        bend = left - 2 * middle + right
        if not 1e-9 < bend < np.inf:
            break
        sd, move = step / np.sqrt(bend), step * (left - right) / (2 * bend)
        mode += move
        if abs(move) < 1e-2 * sd and step < 0.1 * sd:
            return (y - mode) / sd
    return np.nan


def count_probabilities(nll: Predictive, y: int, unseen: float | None = None) -> tuple[float, float, float]:
    """The predictive probabilities of a count below, at and above y. Wide densities are interpolated.

    A proper prediction sums to the likelihood with this count `unseen`. Under a flat prior it does not.
    """
    points = {y: nll(y)}
    if not np.isfinite(points[y] + (unseen or 0)):
        return np.nan, np.nan, np.nan
    for sign in (-1, 1):
        count, stride, slope = y, 1, np.inf
        while count + sign >= 0:
            if len(points) > _MOST_POINTS or count > _LARGEST_COUNT:
                return np.nan, np.nan, np.nan
            value = nll(count + sign * stride)
            if not np.isfinite(value):  # Past the end of the support.
                if stride == 1:
                    break
                stride //= 2
                continue
            rise = value - points[count]
            count += sign * stride
            points[count] = value
            if rise > 0 and value > max(min(points.values()) + _NEGLIGIBLE, points[y] + _NEGLIGIBLE / 2):
                break
            is_far = value > min(points.values()) + _NEGLIGIBLE or value < points[y] - _NEGLIGIBLE
            is_straight, slope = abs(rise - slope * stride) < 0.1, rise / stride
            stride = int(np.clip(stride * (2 if is_straight or is_far else 1), 1, max(1, count // 4)))

    # Zero stands apart, because a zero-inflated model has a spike there.
    zero = points.pop(0) if 0 in points else nll(0)
    known = np.array(sorted(points), int)
    counts = np.arange(known[0], known[-1] + 1) if len(known) else known
    values = np.array([points[count] for count in known])
    if len(counts) > len(known):
        values = CubicSpline(known, values)(counts)
    counts, values = np.r_[0, counts], np.r_[zero if np.isfinite(zero) else np.inf, values]
    mass = np.exp(values.min() - values)
    if unseen is not None and abs(np.log(mass.sum()) - values.min() + unseen) > _LARGEST_LAPLACE_ERROR:
        return np.nan, np.nan, np.nan
    mass /= mass.sum()
    return mass[counts < y].sum(), mass[counts == y].sum(), mass[counts > y].sum()
