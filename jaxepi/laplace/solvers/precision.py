"""The precision of a Gaussian Markov random field: a weighted sum of constant sparse matrices."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxepi.errors import InputError
from jaxepi.laplace.solvers.base import Pattern, Solver, log_determinant
from jaxepi.laplace.solvers.choice import choose_solver


@dataclass(frozen=True)
class Precision:
    pattern: Pattern
    solver: Solver
    terms: np.ndarray  # [matrix, entry]

    def quadratic_and_log_det(self, x: Array, weights: Array) -> tuple[Array, Array]:
        size = self.pattern.size
        if x.shape[-1:] != (size,) or weights.shape != self.terms.shape[:1]:
            raise InputError(
                f"gmrf has {len(self.terms)} matrices of size {size}, so it needs as many weights and an x "
                f"of that length; their shapes are {weights.shape} and {x.shape}."
            )
        # The barrier stops XLA from spending seconds on folding these large constants.
        constants = self.solver, self.terms, self.pattern.rows, self.pattern.columns
        solver, terms, rows, columns = jax.lax.optimization_barrier(constants)
        values = weights @ terms
        products = x[..., rows[size:]] * x[..., columns[size:]]
        return x**2 @ values[:size] + 2 * products @ values[size:], log_determinant(solver, values)


def precision_of(matrices: Any) -> Precision:
    matrices = matrices if isinstance(matrices, list | tuple) else [matrices]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrices)):
        raise InputError(
            "gmrf needs constant matrices: pass them in the data as SciPy sparse matrices, and put whatever "
            "depends on parameters into the weights."
        )
    sparse = [csr_array(matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)) for matrix in matrices]
    size = sparse[0].shape[0]
    if any(m.shape != (size, size) or abs(m - m.T).max() > 1e-10 * abs(m).max() for m in sparse):
        raise InputError("gmrf needs symmetric matrices, all of one size.")
    pattern = Pattern.of(size, *np.concatenate([matrix.nonzero() for matrix in sparse], axis=1))
    terms = np.stack([matrix[pattern.rows, pattern.columns] for matrix in sparse]).astype(float)
    return Precision(pattern, choose_solver(pattern), terms)
