"""Sobol indices. (SciPy's need a power of two of draws, so none may fail.)"""

from typing import Any

import numpy as np


def sobol_indices(runs: Any) -> dict[str, Any]:
    """Saltelli's first-order and Jansen's total estimators, from [A, B, A with each column of B] by draws.

    The standard errors are those of independent draws, which overstate the error of Sobol points.
    """
    centred = runs - runs[:2].mean()
    a, b, mixed = centred[0], centred[1], centred[2:]
    squares = (a**2 + b**2) / 2
    variance = squares.mean() if squares.mean() > (1e-6 * runs[:2].mean()) ** 2 else np.nan
    columns = {}
    for name, terms in (("first_order", b * (mixed - a)), ("total", (mixed - a) ** 2 / 2)):
        columns[name] = terms.mean(axis=1) / variance
        columns[f"{name}_se"] = (
            (terms - columns[name][:, None] * squares).std(axis=1) / variance / np.sqrt(len(a))
        )
    return columns
