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
    ring = np.zeros((np.shape(staying)[-1], *shape), np.float32)
    return Queue(np.zeros(shape, np.int32), np.zeros(shape, np.float32), ring)


def pass_day(
    queue: Queue, arrivals: Array, staying: Array, day: Array, u: Array, periods: Any = None
) -> tuple[Queue, Array]:
    """The queue a day later, and the number who left it.

    Everyone leaves with the queue's mean hazard, which costs one draw where a draw for each day of arrival
    would cost dozens. People are conserved and every mean is exact; so is the whole law for one cohort.
    `staying` is one curve, or [period, region, day] with `periods` for each day. People keep that of their
    arrival.
    """
    length, people = staying.shape[-1], queue.people + arrivals
    age = (day - 1 - jnp.arange(length)) % length + 1
    if staying.ndim == 1:
        staying = jnp.pad(staying, (0, 2))
        earlier = jnp.matmul(staying[age + 1], queue.arrivals.reshape(length, -1), precision="highest")
        expected = earlier.reshape(people.shape) + staying[1] * arrivals
    else:
        staying = jnp.pad(staying, ((0, 0), (0, 0), (0, 2)))
        still = staying[periods[jnp.maximum(day - age, 0)], :, age + 1]
        expected = (still[..., None] * queue.arrivals).sum(0) + staying[periods[day], :, 1, None] * arrivals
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
    beds: Beds, admitted: Array, stays: Stays, icu_share: Array, day: Array, dice: Dice, periods: Any = None
) -> Beds:
    """`icu_share` is one number, or [period, region]."""
    severe = binomial(
        dice.roll(), admitted, icu_share[periods[day], :, None] if icu_share.ndim else icu_share
    )
    ward, _ = pass_day(beds.ward, admitted - severe, stays.ward, day, dice.roll(), periods)
    before_icu, worsened = pass_day(beds.before_icu, severe, stays.before_icu, day, dice.roll(), periods)
    icu, improved = pass_day(beds.icu, worsened, stays.icu, day, dice.roll(), periods)
    after_icu, _ = pass_day(beds.after_icu, improved, stays.after_icu, day, dice.roll(), periods)
    return Beds(ward, before_icu, icu, after_icu)
