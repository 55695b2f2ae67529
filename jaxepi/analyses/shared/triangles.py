"""From the history of a stream to its nowcast, a few places at a time."""

from collections.abc import Iterator

import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.models.nowcast.errors import EARLIER_DAYS, Nowcast, ToCome, nowcast
from jaxepi.models.nowcast.ladder import HALF_LIFE_DAYS
from jaxepi.models.nowcast.triangle import Triangle, as_seen
from jaxepi.tables.counts import Stream

_LONGEST_DELAY_DAYS = 84
_BORROWED_COUNT = 30.0  # What a place's group adds to each of its dates, to learn the delays from.
_CHUNK_CELLS = 200_000


def nowcast_of(stream: Stream, period: int, groups: Indices | None = None) -> tuple[Nowcast, Indices]:
    """And the day that has each age now."""
    history, (places, days) = stream.history, stream.new.shape
    assert history is not None
    # Dates count periods from the last one. A weekly version comes on no fixed day, so its last week dates
    # it.
    are_weekly_versions = period > 1 and not history.are_added
    reported = history.latest if are_weekly_versions else history.known + period - 1
    date, known = ((each - days + 1) // period for each in (history.day, reported))
    age = np.maximum(known - date, 0)
    now, first_report = max(int(known.max(initial=0)), 0), int(known[0]) if len(known) else 0
    ages = min(max(int(age[known > first_report].max(initial=0)), 0), _LONGEST_DELAY_DAYS // period) + 1
    first = max(now - ages - (EARLIER_DAYS + 6 * HALF_LIFE_DAYS) // period, (1 - days) // period)
    day = days - 1 + period * np.arange(first, now + 1)
    counted = (stream.span[:, day.clip(0, days - 1)] > 0) & (day >= 0) & (day < days)

    telling = np.arange(first, now + 1) > first_report
    if not history.are_added:  # A version after a pause has more than a week's news.
        versions = np.unique(known)
        following = np.searchsorted(versions, np.arange(first, now + 1)).clip(0, len(versions) - 1)
        telling &= np.diff(versions, prepend=0)[following] * period <= 7

    def triangles() -> Iterator[tuple[slice, Floats]]:
        order, step = np.argsort(history.place, kind="stable"), max(_CHUNK_CELLS // (len(day) * ages), 1)
        starts = np.arange(0, places, step)
        for start, rows in zip(
            starts, np.split(order, np.searchsorted(history.place[order], starts[1:])), strict=True
        ):
            shape = (min(step, places - start), len(day), ages)
            seen = as_seen(
                history.place[rows] - start,
                date[rows] - first,
                age[rows],
                history.value[rows],
                shape,
                history.are_totals,
            )
            # A week that a version lacked was not 0 then.
            for younger in reversed(range(ages - 1)) if are_weekly_versions else ():
                seen[..., younger] = np.where(
                    seen[..., younger] > 0, seen[..., younger], seen[..., younger + 1]
                )
            yield slice(start, start + step), seen

    member = np.zeros(places, dtype=int) if groups is None else groups
    borrowed = np.zeros((member.max() + 1, len(day), ages))
    for rows, seen in triangles() if groups is not None else ():
        np.add.at(borrowed, member[rows], seen)
    borrowed *= np.minimum(_BORROWED_COUNT / (borrowed[..., -1].mean(axis=1) + 1e-9), 1)[:, None, None]
    parts = [
        nowcast(Triangle(seen, counted[rows], telling, period), borrowed[member[rows]])
        for rows, seen in triangles()
    ]
    share, single, week = zip(*parts, strict=True)
    joined = (ToCome(*map(np.concatenate, zip(*each, strict=True))) for each in (single, week))
    return Nowcast(np.concatenate(share), *joined), days - 1 + period * (now - np.arange(ages))
