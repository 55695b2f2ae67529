"""The verdicts that every fit and every place can get."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Status(IntEnum):
    """How far an estimate can be trusted, best first. Tables show the name in lower case."""

    CONVERGED = 0
    BOUNDARY = 1
    REGULARISED = 2
    TOO_LITTLE_DATA = 3
    FAILED = 4

    def __str__(self) -> str:
        return self.name.lower()


def labels(codes: ArrayLike) -> NDArray[np.object_]:
    """The text of each status code."""
    return np.array([str(status) for status in Status], dtype=object)[np.asarray(codes, dtype=int)]
