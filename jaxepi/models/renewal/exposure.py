"""From daily counts to the rows of the renewal model, and from its states back to Rt and expected counts.

Arrays are [place, day], on an axis with days added before the counts and after them.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.arrays import Columns, Floats
from jaxepi.models.series.gaps import scored_reports, trailing_sum
from jaxepi.models.series.guide import guide
from jaxepi.models.series.intervals import Delay, lag_matrix
from jaxepi.models.series.products import times

_STEEPEST_PAST_FALL = 0.05  # A day. A series that opens with a sharper one did not fall so for weeks before.
LEAST_EXPOSURE = 0.1  # A death that comes with fewer cases than this to explain it is not scored.
_LONGEST_STAY = 0.97


class Outcome(NamedTuple):
    """What the model explains."""

    daily: Floats  # Without weekday effects; NaN where unknown.
    span: Floats
    weekday: Floats
    doubt: Floats


def infectiousness(counts: Floats, weights: Floats) -> Floats:
    reach = np.searchsorted(np.cumsum(weights), weights.sum() * (1 - 1e-6)) + 1
    return times(counts, lag_matrix(weights[:reach], counts.shape[1]))


def with_past(daily: Floats) -> Floats:
    """The guide. Before the first report it goes on as it began, since growth has a history of its own."""
    curve, rows = np.log(guide(daily)), np.arange(len(daily))
    opening = (~np.isnan(daily)).argmax(axis=1)
    slope = np.maximum(
        curve[rows, np.minimum(opening + 1, daily.shape[1] - 1)] - curve[rows, opening], -_STEEPEST_PAST_FALL
    )
    earlier = np.arange(daily.shape[1]) - opening[:, None]
    return np.exp(
        np.where(earlier < 0, np.maximum(curve[rows, opening, None] + slope[:, None] * earlier, -30), curve)
    )


class Exposure:
    """`sources` are known causes: imported cases, or all cases for deaths. Cases also cause `themselves`."""

    def __init__(
        self, outcome: Outcome, sources: Floats, themselves: bool, weights: Floats, delay: Delay
    ) -> None:
        self.outcome, self.weights, self.guide = outcome, weights, with_past(outcome.daily)
        guide, self.known = self.guide, infectiousness(sources, weights)
        if not themselves:
            self.outcome = outcome._replace(span=outcome.span * (self.known >= LEAST_EXPOSURE))
        # A report of several days says too little of any one of them to be passed on.
        self.is_counted = ~np.isnan(outcome.daily) & (outcome.span == 1) & themselves
        self.counts = np.where(self.is_counted, outcome.daily, 0.0)
        self.guided = infectiousness(guide, weights) * themselves + 1e-12 * guide
        self.counted, self.guided_if_counted = (
            infectiousness(each, weights) for each in (self.counts, guide * self.is_counted)
        )
        # In a growing epidemic the recent days weigh more, in the interval and in the delay.
        mean_lag = infectiousness(guide, weights * np.arange(len(weights))) / (
            infectiousness(guide, weights) + 1e-300
        )
        self.renewal = 1 / np.maximum(mean_lag, 1)
        fall = np.exp(-np.diff(np.log(guide), prepend=np.log(guide[:, :1])).clip(-0.5, 0.5))
        self.stay = np.minimum(
            fall[..., None] * np.divide(delay.stays, np.add(delay.stays, 1)), _LONGEST_STAY
        )

    def overall_log_ratio(self) -> Floats:
        """Of the outcome to its known causes, shrunk towards 2%."""
        is_scored = ~np.isnan(self.outcome.daily) & (self.known >= LEAST_EXPOSURE)
        counts, causes = (
            np.where(is_scored, each, 0).sum(axis=1) for each in (self.outcome.daily, self.known)
        )
        return np.log((counts + 0.5) / (causes + 25))

    def rows(self, trend: Floats) -> Columns:
        """`trend` is the log of a factor that all of the exposure gets."""
        outcome, span = self.outcome, np.maximum(self.outcome.span, 1).astype(int)
        expected = self.guide * outcome.weekday
        counts = trailing_sum(np.nan_to_num(outcome.daily) * outcome.weekday, span).round(6)
        rows = scored_reports(
            np.where(outcome.span > 0, counts, np.nan),
            span,
            _span_sum(expected, span),
            _span_sum(expected**2, span),
            doubt=outcome.doubt,
        )
        scale = np.exp(trend) / self.guide
        rows |= {
            name: getattr(self, name) * scale for name in ("known", "counted", "guided", "guided_if_counted")
        }
        return rows | {"renewal": self.renewal, "stay": self.stay}

    def first_guess(self, trend: Floats, shift: int) -> Floats:
        """Log R that would give the guide."""
        guess = np.log(self.guide / (self.known + self.guided)) - trend
        ahead = np.minimum(np.arange(guess.shape[1]) + shift, guess.shape[1] - 1)
        return guess[:, ahead].clip(-4, 4)

    def fitted(self, delayed: Floats, sources: Floats, passed_on: Floats) -> tuple[Floats, Floats]:
        """The expected counts, and what log R lacks for them to obey the renewal equation exactly.

        `delayed` is log R after the delay, and `sources` the state of that name after each day.
        """
        share, before = passed_on[:, None], np.exp(np.roll(sources, 1, axis=1))
        used = self.known + share * self.counted + (self.guided - share * self.guided_if_counted) * before
        expected = np.exp(delayed) * used
        # Days before the model starts have the level that it found for them.
        first = np.take_along_axis(sources, (~np.isnan(sources)).argmax(axis=1)[:, None], axis=1)
        whole = np.where(np.isnan(expected), self.guide * np.exp(first), expected) * (
            self.guided > 1e-9 * self.guide
        )
        exact = (
            self.known
            + share * self.counted
            + infectiousness(np.nan_to_num(whole) * (1 - share * self.is_counted), self.weights)
        )
        return expected, np.nan_to_num(np.log(used / (exact + 1e-12 * self.guide)))


def _span_sum(values: Floats, span: np.ndarray) -> Floats:
    """Exact for a single day, however small beside the days before it."""
    return np.where(span > 1, trailing_sum(values, span), values)
