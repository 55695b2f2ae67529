"""How sure a nowcast is, from what earlier ones have missed so far."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from jaxepi.arrays import Floats
from jaxepi.models.nowcast.ladder import HALF_LIFE_DAYS, Ladder, ladder, like_ages
from jaxepi.models.nowcast.triangle import Triangle
from jaxepi.models.series.products import times

EARLIER_DAYS = 4 * HALF_LIFE_DAYS
# The relative error of what is to come, until there are errors to go by, and how many of those it is worth.
_USUAL_ERROR, _PRIOR_WEIGHT = 0.25, 0.5
_LEAST_WEEKLY_ERROR = 0.4
_WILDEST = 4.0  # Times what was due. A past that is rewritten once says little of the next report.
_ROOM_TO_FALL = 4.0  # Times what is expected to be taken back.


class ToCome(NamedTuple):
    """What reports will add, [place, age]: a gamma variable with this mean and variance, that starts at
    `-floor`.
    """

    mean: Floats
    variance: Floats
    floor: Floats

    def quantile(self, probability: float) -> Floats:
        mean, variance = np.maximum(self.mean + self.floor, 1e-9), np.maximum(self.variance, 1e-9)
        return np.round(gammaincinv(mean**2 / variance, probability) * variance / mean - self.floor)


class Nowcast(NamedTuple):
    share: Floats  # [place, age]: of the final count, that has been seen.
    single: ToCome
    week: ToCome  # Of the seven days that end on each.


def nowcast(triangle: Triangle, borrowed: Floats | float = 0.0) -> Nowcast:
    _, dates, ages = triangle.seen.shape
    last = min(max(EARLIER_DAYS // triangle.period_days, 2), dates)
    found, apart = ladder(triangle, last, borrowed), np.arange(ages)[:, None] - np.arange(ages)
    week = ((apart >= 0) & (apart * triangle.period_days < 7)).astype(float)
    return Nowcast(
        found.seen_by()[:, -1], *(_to_come(triangle, found, sums) for sums in (np.eye(ages), week))
    )


def _to_come(triangle: Triangle, found: Ladder, sums: Floats) -> ToCome:
    """The variance is that of counting, plus a relative error for each age."""
    _, last, ages = found.stood.shape
    since = np.arange(last)[::-1]
    date = triangle.seen.shape[1] - 1 - since[:, None] - np.arange(ages)
    rate, seen = found.rate * (date >= 0) * triangle.counted[:, date.clip(0)], found.seen_by()
    whole, falling = times(rate * (1 - seen), sums), times(rate * found.falling, sums)
    due = times(rate * (found.seen_by(since) - seen), sums)
    later = np.minimum(np.arange(ages) + since[:, None], ages - 1)
    came = times((triangle.seen[:, date.clip(0), later] - found.stood) * (date >= 0), sums)
    fallen = falling - times(rate * found.falling[:, np.arange(last)[:, None], later], sums)
    size, whole_size = np.abs(due) + 2 * fallen + 1e-9, np.abs(whole) + 2 * falling + 1e-9

    # An error counts by how much of its nowcast is settled, and by how little of it counting explains.
    systematic = _USUAL_ERROR**2 * size
    weight = (np.minimum(size / whole_size, 1) * systematic / (1 + systematic)) ** 2
    # The first nowcasts of a short history had not yet seen the longer delays.
    learned = np.cumsum(triangle.telling)[-last:]
    learned = np.minimum(learned / max(min(learned[-1], 3 * ages), 1), 1) ** 4
    learned *= np.logical_and.accumulate(triangle.telling[::-1][:last])[::-1]
    weight *= (0.5 ** (since * triangle.period_days / HALF_LIFE_DAYS) * learned)[:, None]
    error = np.clip(came - due, -(wildest := _WILDEST * (size + np.sqrt(size))), wildest)
    excess = (weight * (error**2 - size) / size**2).sum(axis=1)
    near = like_ages(ages) / like_ages(ages).sum(axis=0)
    relative = (times(excess, near).clip(0) + _PRIOR_WEIGHT * _USUAL_ERROR**2) / (
        times(weight.sum(axis=1), near) + _PRIOR_WEIGHT
    )
    if triangle.period_days > 1:  # A dozen errors cannot show that the next will be small.
        relative = np.maximum(relative, _LEAST_WEEKLY_ERROR**2)
    now = whole_size[:, -1]
    # Delays that keep drifting make the errors lean one way. As far as they do, the next is expected to.
    lean = times((weight * error / size).sum(axis=1), near) / (
        times(weight.sum(axis=1), near) + _PRIOR_WEIGHT
    )
    return ToCome(
        whole[:, -1] + now * lean * np.minimum(lean**2 / relative, 1),
        now + relative * now**2,
        _ROOM_TO_FALL * np.maximum(falling, -whole)[:, -1],
    )
