"""How series are shared out: groups go to workers, and within a group, chunks of lanes go to the device."""

import math

import jax
import numpy as np
from numpy.typing import NDArray

# A CPU chunk's working arrays should stay in cache; a GPU needs many lanes to be busy at all.
_CPU_LANES, _GPU_LANES = 16, 1024
# Steps in a CPU group. The upper figure bounds memory. Below the lower, another worker gains nothing.
_MOST_STEPS, _FEWEST_STEPS = 160_000, 8_000


def lane_count() -> int:
    return _CPU_LANES if jax.default_backend() == "cpu" else _GPU_LANES


def groups_by_length(lengths: NDArray[np.intp], workers: int) -> list[NDArray[np.intp]]:
    """Positions of series of like length, in groups of about equal work, the longest series first."""
    if not len(lengths):
        return []
    order = np.argsort(-lengths, kind="stable")
    work = np.cumsum(lengths[order]) / (lane_count() / _CPU_LANES)
    pieces = workers * math.ceil(work[-1] / (_MOST_STEPS * workers))
    pieces = min(pieces, math.ceil(work[-1] / _FEWEST_STEPS))
    cuts = np.searchsorted(work, work[-1] * np.arange(1, pieces) / pieces)
    return [group for group in np.split(order, cuts) if group.size]
