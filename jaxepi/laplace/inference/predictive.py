"""The probabilities below, at and above an observation, from an nll that is known up to a constant."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from jaxepi.arrays import Floats

_NEGLIGIBLE = 18.0  # In nll above the smallest: a probability of 1e-8 times the largest.
_MOST_POINTS = 300
_LARGEST_COUNT = 1e8
_LARGEST_LAPLACE_ERROR = 2.0  # In nll. The approximation errs by tenths, and a flat direction gives over 10.
_SURPRISE = 0.03  # In nll: the most by which a parabola through the last points may miss the next.
_FINE = np.polynomial.legendre.leggauss(8)

Predictive = Callable[[float], float]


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


def continuous_probabilities(
    nll: Predictive, y: float, seen: Floats, unseen: float
) -> tuple[float, float, float]:
    """Positive data is integrated in its logarithm, and shares in their logit. Zeros among them are a point
    mass.
    """
    is_positive = seen.min() >= 0 and not np.isfinite(nll(-abs(y) or -1.0))
    is_share = is_positive and seen.max() <= 1 and not np.isfinite(nll(1.5))
    forwards, back = (
        (logit, expit) if is_share else (np.log, np.exp) if is_positive else (np.asarray, np.asarray)
    )
    atoms = [end for end in (0.0, 1.0)[: int(is_positive) + is_share] if (seen == end).any()]
    inside = forwards(seen[~np.isin(seen, atoms)])
    start = float(forwards(y)) if y not in atoms else float(np.median(inside)) if inside.size else 0.0

    def transformed(s: float) -> float:
        return nll(float(back(s))) - (
            -np.logaddexp(0, s) - np.logaddexp(0, -s) if is_share else s * is_positive
        )

    points = _walk(transformed, start, (inside.std() if inside.size else 0.0) or 1.0)
    if len(points) < 4 or not np.isfinite(unseen):
        return np.nan, np.nan, np.nan
    known = np.array(sorted(points))
    middles, halves = (known[1:] + known[:-1]) / 2, np.diff(known) / 2
    values = CubicSpline(known, [points[s] for s in known])(middles[:, None] + halves[:, None] * _FINE[0])
    places, mass = (
        np.r_[back(middles), atoms],
        np.r_[halves * (np.exp(unseen - values) @ _FINE[1]), [np.exp(unseen - nll(end)) for end in atoms]],
    )
    if not np.exp(-_LARGEST_LAPLACE_ERROR) < mass.sum() < np.exp(_LARGEST_LAPLACE_ERROR):
        return np.nan, np.nan, np.nan
    mass /= mass.sum()
    return mass[places < y].sum(), mass[places == y].sum(), mass[places > y].sum()


def _walk(nll: Predictive, start: float, spread: float) -> dict[float, float]:
    """Points on both sides, out to where the density is negligible or ends. Empty if it never falls."""
    points = {start: nll(start)}
    for sign in (-1, 1) if np.isfinite(points[start]) else ():
        path, stride = [start], spread / 16
        while points[path[-1]] < max(min(points.values()) + _NEGLIGIBLE, points[start] + _NEGLIGIBLE / 2):
            if len(points) > _MOST_POINTS:
                return {}
            if stride < 1e-6 * spread:  # The end of the support.
                break
            value, last = nll(trial := path[-1] + sign * stride), np.array(path[-3:])
            foreseen = (
                np.polyfit((last - trial) / stride, [points[s] for s in last], len(last) - 1)[-1]
                if path[1:]
                else points[start]
            )
            # Far out, a point weighs so little that it may be rougher.
            allowed = (
                _SURPRISE
                * (1 + max(min(value, points[path[-1]]) - points[start], 0) ** 2)
                * (10 if len(path) < 3 else 1)
            )
            if abs(value - foreseen) < 8 * allowed:
                path.append(trial)
                points[trial] = value
                stride *= float(np.clip((allowed / (abs(value - foreseen) + 1e-9)) ** (1 / 3), 0.5, 2))
            else:
                stride /= 3
    return points
