"""Delays from onset to admission, and stays in the ward and in intensive care."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.models.regional.draws import Dice, binomial

LONGEST_STAY = 400
_NEGLECTED_TAIL = 1e-4


def survival(mean: float, size: float) -> np.ndarray:
    """P(stay >= k days) for k = 0, 1, ... of a negative binomial, until it is negligible."""
    days = np.arange(LONGEST_STAY)
    ratios = (days + size) / (days + 1) * mean / (mean + size)
    probabilities = (size / (mean + size)) ** size * np.cumprod(np.r_[1, ratios[:-1]])
    staying = 1 - np.r_[0, np.cumsum(probabilities)]
    return staying[staying > _NEGLECTED_TAIL].astype(np.float32)


class Queue(NamedTuple):
    """People in one stage of care, and how many of them are expected to remain 0, 1, ... days ahead."""

    people: Array  # [region, run]
    expected: Array  # [day, region, run]


def empty_queue(staying: ArrayLike, shape: tuple[int, ...]) -> Queue:
    return Queue(np.zeros(shape, np.int32), np.zeros((*np.shape(staying), *shape), np.float32))  # type: ignore[arg-type]


def pass_day(queue: Queue, arrivals: Array, staying: Array, u: Array) -> tuple[Queue, Array]:
    """The queue a day later, and the number who left it.

    Everyone leaves with the queue's mean hazard, which costs one draw where a draw for each day of arrival
    would cost dozens. People are conserved and every mean is exact; so is the whole law for one cohort.
    """
    people = queue.people + arrivals
    expected = queue.expected + staying[:, None, None] * arrivals.astype(jnp.float32)
    tomorrow = jnp.concatenate([expected[1:], jnp.zeros_like(expected[:1])])
    leaving = binomial(u, people, 1 - tomorrow[0] / expected[0])
    return Queue(people - leaving, tomorrow), leaving


class Stays(NamedTuple):
    """The `survival` of each stage in hospital."""

    ward: Array
    before_icu: Array
    icu: Array
    after_icu: Array


class Beds(NamedTuple):
    ward: Queue
    before_icu: Queue
    icu: Queue
    after_icu: Queue

    @property
    def in_ward(self) -> Array:
        return self.ward.people + self.before_icu.people + self.after_icu.people


def pass_day_in_hospital(beds: Beds, admitted: Array, stays: Stays, icu_share: Array, dice: Dice) -> Beds:
    severe = binomial(dice.roll(), admitted, icu_share)
    ward, _ = pass_day(beds.ward, admitted - severe, stays.ward, dice.roll())
    before_icu, worsened = pass_day(beds.before_icu, severe, stays.before_icu, dice.roll())
    icu, improved = pass_day(beds.icu, worsened, stays.icu, dice.roll())
    after_icu, _ = pass_day(beds.after_icu, improved, stays.after_icu, dice.roll())
    return Beds(ward, before_icu, icu, after_icu)
