"""Matrix products in which no place's result depends on the places beside it.

A BLAS chooses its order of summation by the size of the whole product, which changes the last bit.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array


def times(rows: Any, matrix: np.ndarray) -> Any:
    """`rows @ matrix`. SciPy's sparse product adds the terms in their order, and skips the zeros."""
    if not isinstance(rows, np.ndarray):  # A JAX array that is being differentiated.
        return rows @ matrix
    columns = csr_array(matrix.reshape(len(matrix), -1).T) @ rows.reshape(-1, len(matrix)).T
    return np.ascontiguousarray(columns.T).reshape(rows.shape[:-1] + matrix.shape[1:])
