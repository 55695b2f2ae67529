"""How much of each date's count is still to come: a chain ladder that learns most from recent reports.

At each age a share of the count so far is new, or is taken back. That share depends on the age, on the
weekday of the report, and on how briskly reports have come in the last week. The product of what is not new,
over the ages to come, is the part of the final count that has been seen. Past dates get the same, each from
its own past alone.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.arrays import Flags, Floats
from jaxepi.models.nowcast.triangle import Triangle, by_report
from jaxepi.models.series.products import times

# Chosen on German admissions, where halving or doubling any of them changes the error by 5% or less.
HALF_LIFE_DAYS = 21
_LASTING_DRIFT = 0.5  # As a power of last week's reports over those that were due.
_PRIOR_COUNT = 10.0  # What a weekday, or a week, must bring to be trusted by half.
_NEARBY_DAYS = 3.0
# Where so little has been seen, a date's own count and its neighbours' weigh about alike.
_TRUSTED_SHARE = 0.25
_WEEKS, _WILDEST_SHARE = 8, 0.2
# Of the reports to each side of their median, and of the share. Chosen on US admissions.
_MIDDLE, _OF_GROUP = 0.1, 0.3
_SMALL = 1e-9


class Ladder(NamedTuple):
    """[place, date of the nowcast, age]."""

    stood: Floats
    rate: Floats  # The final count that reports to come are in proportion to.
    falling: Floats  # The share that corrections will take back.
    shares: Floats  # [place, date, age, weekday]: what has been seen by each age.

    def seen_by(self, later: np.ndarray | int = 0) -> Floats:
        """The share that will have been seen `later` [date] periods after the nowcast."""
        dates, ages = np.ogrid[: self.stood.shape[1], : self.stood.shape[2]]
        return self.shares[
            :, dates, np.minimum(ages + np.reshape(later, (-1, 1)), ages.max()), ages % self.shares.shape[3]
        ]


def ladder(triangle: Triangle, last: int, borrowed: Floats | float = 0.0) -> Ladder:
    """For the `last` dates. `borrowed` counts, from other places, only help to learn the delays."""
    news = _news(triangle.seen + borrowed, triangle.telling)
    if triangle.period_days == 1:
        new, falling = _daily_shares(*news, last)
    else:
        new, falling = _weekly_shares(*news, last)
        if np.any(borrowed):
            new = (
                _OF_GROUP * _weekly_shares(*_news(np.asarray(borrowed), triangle.telling), last)[0]
                + (1 - _OF_GROUP) * new
            )
    ages, weekdays = np.ogrid[: new.shape[2], : new.shape[3]]
    shares = np.ones(new.shape)
    shares[:, :, :-1] = np.cumprod(
        1 - new[:, :, ages, (ages - weekdays) % new.shape[3]][:, :, :0:-1], axis=2
    )[:, :, ::-1]
    stood = by_report(triangle.seen)[:, -last:]
    found = Ladder(stood, stood, np.cumsum(falling[..., ::-1], axis=2)[..., ::-1] - falling, shares)
    seen = found.seen_by()
    doubt = _TRUSTED_SHARE * (1 - seen).clip(0) + _SMALL
    return found._replace(rate=(stood + doubt * _by_neighbours(triangle, stood, seen)) / (seen + doubt))


def like_ages(ages: int) -> Floats:
    """Weights [age, age] that reach about half of an age to each side."""
    age = np.arange(ages) + 2
    return np.exp(-2 * np.log(age[:, None] / age) ** 2)


def _remembered(values: Floats, step: int = 1) -> Floats:
    """Sums along the days of every `step`th earlier value, the older with less weight."""
    sums = values.copy()
    for at in range(step, sums.shape[1]):
        sums[:, at] += 0.5 ** (step / HALF_LIFE_DAYS) * sums[:, at - step]
    return sums


def _news(seen: Floats, telling: Flags) -> tuple[Floats, Floats]:
    """What is new, and the count with it, [place, date of report, age]. Both are 0 unless telling."""
    stood, is_telling = by_report(seen), telling[:, None] & (np.arange(seen.shape[2]) > 0)
    return (stood - np.pad(stood[:, :-1, :-1], ((0, 0), (1, 0), (1, 0)))) * is_telling, stood * is_telling


def _weekly_shares(new: Floats, stood: Floats, last: int) -> tuple[Floats, Floats]:
    """As `_daily_shares`. Reports are few and some rewrite the past, so only the middle ones count."""
    shares = np.pad(
        np.where(stood > 0, new / (stood + _SMALL), np.nan).clip(-1, 1),
        ((0, 0), (_WEEKS - 1, 0), (0, 0)),
        constant_values=np.nan,
    )
    recent = np.sort(np.lib.stride_tricks.sliding_window_view(shares, _WEEKS, axis=1)[:, -last:], axis=3)
    count, rank = np.isfinite(recent).sum(axis=3, keepdims=True), np.arange(_WEEKS) + 0.5
    is_middle = np.abs(rank - count / 2) <= np.maximum(_MIDDLE * count, 0.5 * (count > 0))
    share = np.where(is_middle, recent, 0).sum(axis=3, keepdims=True) / np.maximum(
        is_middle.sum(axis=3, keepdims=True), 1
    )
    # It takes three reports to outvote a rewrite. Past the second week, fewer are likelier one than a delay.
    share *= (count >= 3) | (np.arange(new.shape[2]) <= 2)[:, None]
    # What does not recur may go either way.
    # One wild report more, which is yet to come.
    unseen = _WILDEST_SHARE / np.maximum(np.arange(new.shape[2]), 1) ** 2
    return share, (np.nansum(np.minimum(np.abs(recent - share), _WILDEST_SHARE), axis=3) + unseen) / (
        count[..., 0] + 1
    ) / 2


def _daily_shares(new: Floats, stood: Floats, last: int) -> tuple[Floats, Floats]:
    """The share that is new [place, date, age, days to the report modulo 7], and that is taken back."""
    _, dates, ages = stood.shape
    base = _remembered(stood)[:, -last:] + _SMALL
    share, falling = (_remembered(each)[:, -last:] / base for each in (new, (-new).clip(0)))
    week = np.arange(dates - last, dates)[:, None] + (np.arange(7) - 1) % 7 - 6
    by_weekday = [
        np.moveaxis(each[:, week.clip(0)], 2, 3)
        for each in (new, stood, _remembered(new.clip(0), 7), _remembered(stood, 7))
    ]
    came, due = by_weekday[2:]
    due = due * came.sum(axis=3, keepdims=True) / (due.sum(axis=3, keepdims=True) + _SMALL)
    weekday = (came.sum(axis=2, keepdims=True) + 1) / (due.sum(axis=2, keepdims=True) + 1)
    weekday = weekday * (came + _PRIOR_COUNT) / (due * weekday + _PRIOR_COUNT)
    came, due = (
        times(each, like_ages(ages)).clip(0) + 2 * _PRIOR_COUNT
        for each in (by_weekday[0].sum(axis=3), (by_weekday[1] * weekday).sum(axis=3) * share)
    )
    return ((share * (came / due) ** _LASTING_DRIFT)[..., None] * weekday).clip(-1, 1), falling.clip(0, 1)


def _by_neighbours(triangle: Triangle, stood: Floats, seen: Floats) -> Floats:
    """The final count that the dates nearby lead one to expect, with each weekday's usual share."""
    ages, dates = np.arange(stood.shape[2]), np.arange(triangle.seen.shape[1])[-stood.shape[1] :, None]
    weight = seen * (dates >= ages) * triangle.counted[:, (dates - ages).clip(0)]
    apart, weekday = np.abs(ages[:, None] - ages), np.ones(stood.shape)
    if triangle.period_days == 1:
        week = 1.0 * (np.abs(ages[:, None] - ages.clip(3, max(len(ages) - 4, 3))) <= 3)
        even, twins = weight * times(stood, week) / (times(weight, week) + _SMALL), 1.0 * (apart % 7 == 0)
        weekday = (times(stood, twins) + _PRIOR_COUNT) / (times(even, twins) + _PRIOR_COUNT)
    near = np.exp(-apart * triangle.period_days / _NEARBY_DAYS)
    return weekday * times(stood, near) / (times(weight * weekday, near) + _SMALL)
