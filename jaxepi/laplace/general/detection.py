"""Find a Hessian's pattern from its products with vectors alone.

This asks nothing of the operations in a model, and sees the zeros of a design matrix too. A product with a
vector that is non-zero only on some columns shows which rows have an entry among them. Ranges of columns are
halved round by round, and many ranges share one product at random, so a sparse matrix takes O(log n) rounds
of a few products each. A false entry costs only time, and those that are missed here are caught by
`Structure.fits`.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxepi.arrays import Indices
from jaxepi.errors import InputError
from jaxepi.laplace.solvers.base import Pattern

PRODUCTS_PER_CALL = 16
_CLEANING_ROUNDS = 10
_MOST_ENTRIES = 200_000_000

Multiply = Callable[[NDArray[np.float64]], NDArray[np.float64]]  # [PRODUCTS_PER_CALL, n] -> the same


def detect(multiply: Multiply, size: int) -> Pattern:
    random = np.random.default_rng(0)
    weights = random.uniform(1, 2, size)

    def touched(bucket: Indices, first: int) -> NDArray[np.bool_]:
        """[bucket, row]: whether the row has an entry in any column of the bucket."""
        return np.asarray(multiply((bucket == first + np.arange(PRODUCTS_PER_CALL)[:, None]) * weights)) != 0

    def probe(bucket: Indices, buckets: int) -> NDArray[np.bool_]:
        return np.concatenate([touched(bucket, first) for first in range(0, buckets, PRODUCTS_PER_CALL)])

    if size**2 > _MOST_ENTRIES:
        sample = np.full(size, -1)
        sample[random.choice(size, PRODUCTS_PER_CALL)] = np.arange(PRODUCTS_PER_CALL)
        if (per_column := int(np.median(touched(sample, 0).sum(1)))) * size > _MOST_ENTRIES:
            raise InputError(
                f"Each of the {size} random effects interacts with about {per_column} others, which is too "
                "dense to factorise. Look for a sum, mean or cumsum over effects inside a density; "
                "a recursion through time fits a StateSpaceModel."
            )

    halvings = (size - 1).bit_length()
    buckets = PRODUCTS_PER_CALL
    while buckets * (halvings + _CLEANING_ROUNDS) < size:
        # Rows that fill their buckets learn nothing. If they are few, symmetry gives their entries.
        is_crowded = probe(random.integers(buckets, size=size), buckets).mean(0) > 0.35
        if is_crowded.sum() <= buckets:
            break
        buckets *= 2
    else:
        starts = range(0, size, PRODUCTS_PER_CALL)
        found = [np.argwhere(touched(np.arange(size), first)) + np.array([first, 0]) for first in starts]
        columns, rows = np.concatenate(found).T
        return Pattern.of(size, rows[columns < size], columns[columns < size])

    rows = np.flatnonzero(~is_crowded)
    ranges = np.zeros_like(rows)
    for shift in [*range(halvings - 1, -1, -1), *[-1] * _CLEANING_ROUNDS]:
        if shift >= 0:
            rows, ranges = np.repeat(rows, 2), (2 * ranges[:, None] + np.arange(2)).ravel()
        range_of_column = np.arange(size) >> max(shift, 0)
        bucket = random.integers(buckets, size=range_of_column[-1] + 1)
        rows, ranges = rows[ranges < len(bucket)], ranges[ranges < len(bucket)]
        is_possible = probe(bucket[range_of_column], buckets)[bucket[ranges], rows]
        rows, ranges = rows[is_possible], ranges[is_possible]

    # An entry between two ordinary rows was seen from both, which removes the last false ones.
    is_real = is_crowded[ranges] | np.isin(rows * size + ranges, ranges * size + rows)
    rows, columns = [rows[is_real]], [ranges[is_real]]
    crowded = np.flatnonzero(is_crowded)
    own_bucket = np.where(is_crowded, np.cumsum(is_crowded) - 1, -1)
    for first in range(0, len(crowded), PRODUCTS_PER_CALL):
        column, row = np.nonzero(touched(own_bucket, first)[: len(crowded) - first])
        rows.append(row)
        columns.append(crowded[first + column])
    return Pattern.of(size, np.concatenate(rows), np.concatenate(columns))
