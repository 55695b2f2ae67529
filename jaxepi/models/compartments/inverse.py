"""The value at which an outcome just meets its target."""

import math
from typing import Any

_NEWTON_STEPS = 60  # Enough for bisection alone to reach the last digit.


def close_in(shortfall: Any, missing: float, meeting: float, gap: float, aim: float) -> tuple[float, float]:
    """The value between the two that just meets the target. A Newton step outside them is bisected."""
    value = (missing + meeting) / 2
    for _ in range(_NEWTON_STEPS):
        (here,), (slope,) = shortfall([value])
        if here <= 0:
            meeting, gap = value, here
        else:
            missing = value
        if -2 * aim <= here <= 0 or abs(meeting - missing) <= 1e-12 * abs(value):
            break
        value = value - (here + aim) / slope if slope else math.nan
        if not min(missing, meeting) < value < max(missing, meeting):
            value = (missing + meeting) / 2
    return float(meeting), float(gap)
