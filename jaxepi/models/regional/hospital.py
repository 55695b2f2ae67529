"""Delays from onset to admission, and stays in the ward and in intensive care."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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
    """People in one stage of care."""

    people: Any  # [region, run]
    expected: Any  # their expected number, given the arrivals
    arrivals: Any  # [day, region, run], as a ring


def empty_queue(staying: ArrayLike, shape: tuple[int, ...]) -> Queue:
    ring = np.zeros((*np.shape(staying), *shape), np.float32)
    return Queue(np.zeros(shape, np.int32), np.zeros(shape, np.float32), ring)


def pass_day(queue: Queue, arrivals: Array, staying: Array, day: Array, u: Array) -> tuple[Queue, Array]:
    """The queue a day later, and the number who left it.

    Everyone leaves with the queue's mean hazard, which costs one draw where a draw for each day of arrival
    would cost dozens. People are conserved and every mean is exact; so is the whole law for one cohort.
    """
    length, people = len(staying), queue.people + arrivals
    age = (day - 1 - jnp.arange(length)) % length + 1
    staying = jnp.pad(staying, (0, 2))
    earlier = jnp.matmul(staying[age + 1], queue.arrivals.reshape(length, -1), precision="highest")
    expected = earlier.reshape(people.shape) + staying[1] * arrivals
    leaving = binomial(u, people, 1 - expected / (queue.expected + arrivals))
    # The `where` changes nothing, but shows XLA that the ring is read first, and need not be copied.
    today = jnp.where(leaving >= 0, arrivals, 0).astype(jnp.float32)
    ring = lax.dynamic_update_index_in_dim(queue.arrivals, today, day % length, 0)
    return Queue(people - leaving, expected, ring), leaving


class Stays(NamedTuple):
    """The `survival` of each stage in hospital."""

    ward: Any
    before_icu: Any
    icu: Any
    after_icu: Any


class Beds(NamedTuple):
    ward: Queue
    before_icu: Queue
    icu: Queue
    after_icu: Queue

    @property
    def in_ward(self) -> Array:
        return self.ward.people + self.before_icu.people + self.after_icu.people


def pass_day_in_hospital(
    beds: Beds, admitted: Array, stays: Stays, icu_share: Array, day: Array, dice: Dice
) -> Beds:
    severe = binomial(dice.roll(), admitted, icu_share)
    ward, _ = pass_day(beds.ward, admitted - severe, stays.ward, day, dice.roll())
    before_icu, worsened = pass_day(beds.before_icu, severe, stays.before_icu, day, dice.roll())
    icu, improved = pass_day(beds.icu, worsened, stays.icu, day, dice.roll())
    after_icu, _ = pass_day(beds.after_icu, improved, stays.after_icu, day, dice.roll())
    return Beds(ward, before_icu, icu, after_icu)
