"""What a table of flows [pattern, step, from, to] does to head counts, whatever the people's health."""

from typing import Any, NamedTuple

import numpy as np

# Regions that send their residents side by side. More would be idle for most turns, since few regions have
# many routes, and fewer would not fill the processor's vectors in a single run.
_WIDTH = 32


class Routes(NamedTuple):
    """The pairs of a home and another place that people can be in, in turns of equal width.

    A turn has a route each for regions of consecutive rank. One from a region to itself only fills its turn.
    """

    home: Any  # [route]
    place: Any
    opposite: Any  # [route]: the one from its place to its home, or past the last
    first_rank: Any  # [turn]
    rank: Any  # [region], 0 for the one with the most routes
    by_rank: Any  # the regions, filled up to whole turns
    table: Any  # [home, place]: the region, or their number plus the route. None if no visitor travels on


def routes_of(population: np.ndarray, flows: np.ndarray, days: np.ndarray) -> Routes:
    """Those that `flows[days]` can fill."""
    regions, taken = len(population), _pairs_taken(population, flows, days)
    used = ~np.eye(regions, dtype=bool) if taken is None else taken
    counts, width = used.sum(axis=1), min(regions, _WIDTH)
    by_rank = np.argsort(-counts, kind="stable")
    turns = [
        (first, step)
        for first in range(0, regions, width)
        for step in range(max(counts[by_rank[first]], not first))
    ]
    first_rank, step = np.array(turns).T
    ranks, padded = (
        first_rank[:, None] + np.arange(width),
        np.r_[by_rank, [0] * (-regions % width)].astype(int),
    )
    home = padded[ranks]
    real = ((step[:, None] < counts[home]) & (ranks < regions)).ravel()
    destinations = np.argsort(~used, axis=1, kind="stable")
    home, place = home.ravel(), np.where(real, destinations[home, step[:, None]].ravel(), home.ravel())
    number = np.full((regions, regions), len(home))
    number[home[real], place[real]] = np.flatnonzero(real)
    table = np.where(used, regions + number, np.arange(regions)) if taken is None else None
    return Routes(home, place, number[place, home], first_rank, np.argsort(by_rank), padded, table)


def _pairs_taken(population: np.ndarray, flows: np.ndarray, days: np.ndarray) -> np.ndarray | None:
    """[home, place]. None if a region runs out of residents to send, so that visitors travel on by chance."""
    taken = flows.any(axis=(0, 1))
    home, place = np.nonzero(taken | taken.T)
    opposite, regions = np.lexsort((home, place)), len(population)
    away, ever, settled = np.zeros(len(home), int), np.zeros(len(home), bool), None
    for pattern in days:
        if pattern == settled:
            continue
        before = away
        for outward in flows[pattern][:, home, place]:
            homeward = np.minimum(outward[opposite], away)
            sent = outward - homeward[opposite]
            if (np.bincount(home, away + sent, regions) > population).any():
                return None
            away, ever = away - homeward + sent, ever | (sent > 0)
        settled = pattern if np.array_equal(away, before) else None
    taken[home, place] = ever
    return taken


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

    It is the rule of `movement.move` applied to expected numbers.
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
