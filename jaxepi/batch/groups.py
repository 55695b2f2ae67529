"""How series are shared out: groups go to workers, and within a group, chunks of lanes go to the device."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxepi.arrays import Indices

_CPU_LANES = 16
# Steps in a CPU group. The upper figure bounds memory. Below the lower, another worker gains nothing.
_MOST_STEPS, _FEWEST_STEPS = 160_000, 8_000


def lane_count() -> int:
    from jaxepi.compiler import by_device

    return by_device(cpu=_CPU_LANES, gpu=1024)


def over_series(
    function: Callable[[Any], Any],
    arrays: Any,
    lengths: Indices,
    *,
    kinds: Any = 0,
    compiled: bool = True,
    scheduler: str | None = None,
    progress: str | None = None,
) -> Any:
    """`function(arrays)`, a group of series at a time. Both are dicts or tuples of arrays [series, ...].

    Series of different `kinds` never share a group. A function that is not `compiled` runs on this thread,
    since it ends before JAX could load.
    """

    part = partial(rows_of, arrays)
    if compiled or scheduler is not None:
        from jaxepi.batch.pool import workers

        with workers(scheduler) as pool:
            groups = _taking_turns(lengths * _CPU_LANES / lane_count(), kinds, pool.size)
            if len(groups) == 1 and scheduler is None:
                return function(arrays)
            parts = pool.map(function, map(part, groups), progress=progress, sizes=list(map(len, groups)))
    else:
        groups = _taking_turns(lengths, kinds, 1)
        parts = [function(part(rows)) for rows in groups]
    back = np.argsort(np.concatenate(groups))
    return _each(lambda *pieces: np.concatenate(pieces)[back], *parts)


def rows_of(arrays: Any, rows: Indices) -> Any:
    return _each(lambda array: array[rows], arrays)


def groups_by_length(lengths: Any, workers: int) -> list[Indices]:
    """Positions of series of like length, in groups of about equal work, the longest series first."""
    order = np.argsort(-lengths, kind="stable")
    work = np.cumsum(np.r_[0, lengths[order]])
    pieces = min(workers * math.ceil(work[-1] / (_MOST_STEPS * workers)), math.ceil(work[-1] / _FEWEST_STEPS))
    cuts = np.searchsorted(work[1:], work[-1] * np.arange(1, pieces) / pieces)
    return [group for group in np.split(order, cuts) if group.size]


def _taking_turns(lengths: Any, kinds: Any, workers: int) -> list[Indices]:
    """The kinds take turns, so that their programs compile side by side."""
    turns: list[tuple[int, Indices]] = []
    for kind in np.unique(kinds)[::-1]:
        rows = np.flatnonzero(np.broadcast_to(kinds, len(lengths)) == kind)
        turns += enumerate(rows[group] for group in groups_by_length(lengths[rows], workers))
    return [rows for _, rows in sorted(turns, key=lambda pair: pair[0])]


def _each(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.tree.map`, without JAX."""
    first = trees[0]
    if isinstance(first, dict):
        return {name: _each(function, *(tree[name] for tree in trees)) for name in first}
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(_each(function, *items) for items in zip(*trees, strict=True))
    return None if first is None else function(*trees)
