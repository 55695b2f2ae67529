"""Covariates that are missing only where nothing depends on them, as on a row without an observation.

Such a NaN leaves the nll finite, but reaches its derivatives as zero times NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def with_idle_gaps_filled(nll: Callable[[list[Any]], Any], arrays: Sequence[Any]) -> list[Any] | None:
    """The arrays with a number for each NaN that `nll` does not notice. None if there is no such NaN.

    `nll` gives one value, or one for each series on the arrays' first axis.
    """
    current = list(arrays)
    gappy = [i for i, array in enumerate(current) if array.dtype.kind == "f" and np.isnan(array).any()]
    if len(gappy) < 2:  # One array must mark the missing observations.
        return None
    before, changed = np.asarray(nll(current)), False
    for i in gappy:
        array = np.asarray(current[i])
        filled = np.where(np.isnan(array), np.nan_to_num(np.fmax.reduce(array, axis=None), nan=1.0), array)
        unnoticed = np.isfinite(before) & (
            np.asarray(nll([*current[:i], filled, *current[i + 1 :]])) == before
        )
        if unnoticed.any():
            rows = unnoticed.reshape(unnoticed.shape + (1,) * (array.ndim - unnoticed.ndim))
            current[i], changed = np.where(rows, filled, array), True
    return current if changed else None
