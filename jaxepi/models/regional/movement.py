"""People who really move between regions, and remember their home.

A flow from A to B takes B's residents home first, then A's residents, then other visitors, each drawn
without replacement across the compartments. The flows of one step all leave before any arrives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.regional.draws import Dice, hypergeometric


def move(people: Array, flows: Array, dice: Dice) -> Array:
    """`people` [compartment, home, place, run] after `flows` [from, to]. `dice` has a stream a run."""
    regions = len(flows)
    at_home = jnp.eye(regions, dtype=jnp.int32)[:, :, None]
    homeward_dice, outward_dice, onward_dice = dice.split(), dice.split(), dice.split()

    homeward = jnp.minimum(flows.T[:, :, None], _total(people))
    returned = _take(people, homeward, homeward_dice)
    people -= returned
    wanted = flows[:, :, None] - homeward.swapaxes(0, 1)

    def send_residents(residents: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        destination, count = item
        sent = _take(residents, jnp.minimum(count, _total(residents)), outward_dice.at(destination))
        return residents - sent, sent

    residents = people[:, jnp.arange(regions), jnp.arange(regions)]
    _, sent = lax.scan(send_residents, residents, (jnp.arange(regions), wanted.swapaxes(0, 1)))
    sent = sent.transpose(1, 2, 0, 3)
    people -= at_home * _total(sent, axis=2)[:, :, None]
    arrivals = sent + at_home * _total(returned, axis=2)[:, :, None]
    return _send_visitors(people, arrivals, wanted - _total(sent), onward_dice)


def _send_visitors(people: Array, arrivals: Array, wanted: Array, dice: Dice) -> Array:
    """Fill what is still `wanted` [from, to, run], one destination at a time. Most tables never need it."""
    unfilled = (wanted > 0).any(axis=(0, 2))
    destinations = jnp.arange(len(wanted))

    def next_after(destination: Array | int) -> Array:
        return jnp.where(unfilled & (destinations > destination), destinations, len(wanted)).min()

    def send(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        destination, people, arrivals = carry
        pool = people.reshape(-1, *people.shape[2:])
        count = jnp.minimum(wanted[:, destination], _total(pool))
        sent = _take(pool, count, dice.at(destination)).reshape(people.shape)
        return (
            next_after(destination),
            people - sent,
            arrivals.at[:, :, destination].add(_total(sent, axis=2)),
        )

    _, people, arrivals = lax.while_loop(
        lambda c: c[0] < len(wanted), send, (next_after(-1), people, arrivals)
    )
    return people + arrivals


def _take(groups: Array, count: Array, dice: Dice) -> Array:
    """`count` people drawn without replacement from the groups along the first axis."""
    cells = dice.spread(count.shape[:-1])

    def from_group(left: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (total, count), (index, group) = left, item
        taken = hypergeometric(cells.number(index), group, total, count)
        return (total - group, count - taken), taken

    return lax.scan(from_group, (_total(groups), count), (jnp.arange(len(groups)), groups))[1]


def _total(counts: Array, axis: int = 0) -> Array:
    return counts.sum(axis, dtype=jnp.int32)


class Overdraft(NamedTuple):
    """A flow out of a region that is larger than the number of people in it."""

    day: int
    step: int
    region: int
    leaving: int
    present: int


def first_overdraft(population: np.ndarray, flows: np.ndarray, days: np.ndarray) -> Overdraft | None:
    """Follows head counts through `flows[days]`, where `flows` is [pattern, step, from, to]."""
    leaving, arriving = flows.sum(3, dtype=np.int64)[days], flows.sum(2, dtype=np.int64)[days]
    change = (arriving - leaving).reshape(-1, len(population))
    present = (population + np.cumsum(change, axis=0) - change).reshape(leaving.shape)
    for where in map(tuple, np.argwhere(leaving > present)[:1]):
        return Overdraft(*map(int, where), int(leaving[where]), int(present[where]))  # type: ignore[call-arg]
    return None


def whereabouts(population: np.ndarray, flows: np.ndarray, days: np.ndarray) -> np.ndarray:
    """[day, home, place]: the share of each day of `flows[days]` that residents spend in each region.

    It is the rule of `move` applied to expected numbers.
    """
    people = np.diag(population.astype(float))
    shares = np.zeros((len(days), *people.shape), np.float32)
    for day, pattern in enumerate(days):
        for flow in flows[pattern]:
            if flow.any():
                people = _move_expected(people, flow)
            shares[day] += people / population[:, None] / flows.shape[1]
    return shares


def _move_expected(people: np.ndarray, flow: np.ndarray) -> np.ndarray:
    returned = np.minimum(flow.T, people)
    wanted = flow - returned.T
    sent = _in_turn(wanted, np.diag(people))
    people = people - returned - np.diag(sent.sum(1))
    arrivals = sent + np.diag(returned.sum(1))
    onward = _in_turn(wanted - sent, people.sum(0))
    if onward.any():
        mix = people / np.maximum(people.sum(0), 1e-9)
        people, arrivals = people - mix * onward.sum(1), arrivals + mix @ onward
    return np.maximum(people, 0) + arrivals


def _in_turn(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Serves each row's destinations in order, until its people run out."""
    return np.clip(available[:, None] - (np.cumsum(wanted, axis=1) - wanted), 0, wanted)
