"""Factorises matrices of one pattern, solves with them, and inverts them on that pattern."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg import blas, lapack

from jaxepi.arrays import Floats, Indices
from jaxepi.laplace.solvers.base import Pattern
from jaxepi.laplace.solvers.host import loops
from jaxepi.laplace.solvers.host.panels import Panels
from jaxepi.laplace.solvers.threads import WORTH_THREADS, one_lapack_thread
from jaxepi.runtime import stop_if_cancelled


class Factor:
    """Holds the factor of the matrix that it was last given."""

    def __init__(self, panels: Panels) -> None:
        self.panels, layout = panels, panels.layout
        self.values: Floats | None = None  # None unless that matrix was positive definite.
        self._store, self._inverse = np.zeros((2, layout.offsets[-1]))
        self._is_inverted, self._vector, square = (
            False,
            np.zeros(len(panels.order)),
            np.empty(panels.tallest_small**2),
        )
        self._substitute = loops.substitute.bound(*layout, self._store, self._vector, 1, 1)
        small = [(first, end) for first, end, is_large in panels.runs if not is_large]
        self._factorise = {run[0]: loops.factorise.bound(*layout, self._store, *run) for run in small}
        self._invert = {
            run[0]: loops.invert.bound(*layout, self._store, self._inverse, square, *run) for run in small
        }

    @classmethod
    def of(cls, pattern: Pattern) -> "Factor":
        return cls(Panels(pattern))

    def threads(self) -> AbstractContextManager[None]:
        """Around any long use."""
        return nullcontext() if self.panels.tallest >= WORTH_THREADS else one_lapack_thread()

    def factorise(self, values: Floats) -> bool:
        """Whether the matrix is positive definite."""
        if self.values is not None and np.array_equal(values, self.values):
            return True
        stop_if_cancelled()
        self.values, self._is_inverted, self._store[:] = None, False, 0.0
        self._store[self.panels.places] = values
        if all(
            self._factorise_large(run[0]) if run[2] else self._factorise[run[0]]() for run in self.panels.runs
        ):
            self.values = values.copy() if np.isfinite(self.log_det()) else None
        return self.values is not None

    def log_det(self) -> float:
        return 2 * float(np.log(self._store[self.panels.places[: len(self._vector)]]).sum())

    def solve(self, vectors: Floats) -> Floats:
        """For one vector, or for each row."""
        if vectors.ndim > 1:
            return self._solve_rows(vectors, forwards=True)
        self._vector[:] = vectors[self.panels.order]
        self._substitute()
        return self._vector[self.panels.turns]

    def draw(self, noise: Floats) -> Floats:
        """From rows of standard normal noise to draws whose covariance is the matrix's inverse."""
        return self._solve_rows(noise, forwards=False)

    def inverse(self) -> Floats:
        """On the pattern."""
        for first, _, is_large in () if self._is_inverted else reversed(self.panels.runs):
            self._invert_large(first) if is_large else self._invert[first]()
        self._is_inverted = True
        return self._inverse[self.panels.places]

    def _solve_rows(self, rows: Floats, forwards: bool) -> Floats:
        ordered = np.ascontiguousarray(rows[:, self.panels.order], float)
        loops.substitute(*self.panels.layout, self._store, ordered.ravel(), len(rows), forwards)
        return ordered[:, self.panels.turns]

    def _blocks(self, store: Floats, panel: int) -> tuple[Floats, Floats, Indices]:
        """A panel's own and boundary rows, transposed as LAPACK sees them, and the places of its update."""
        layout = self.panels.layout
        width = layout.firsts[panel + 1] - layout.firsts[panel]
        rows = store[layout.offsets[panel] : layout.offsets[panel + 1]].reshape(-1, width)
        return rows[:width].T, rows[width:].T, layout.updates[slice(*layout.update_starts[panel : panel + 2])]

    def _factorise_large(self, panel: int) -> bool:
        own, boundary, updates = self._blocks(self._store, panel)
        if lapack.dpotrf(own, clean=0, overwrite_a=1)[1]:
            return False
        if size := boundary.shape[1]:
            blas.dtrsm(1.0, own, boundary, trans_a=1, overwrite_b=1)
            update = blas.dsyrk(1.0, boundary, c=np.empty((size, size), order="F"), trans=1, overwrite_c=1)
            loops.exchange(updates, self._store, update.T.ravel(), size, True)
        return True

    def _invert_large(self, panel: int) -> None:
        root, boundary, updates = self._blocks(self._store, panel)
        own, across, _ = self._blocks(self._inverse, panel)
        own[:] = root
        lapack.dpotri(own, overwrite_c=1)
        if size := boundary.shape[1]:
            later, multiplier = np.empty((size, size)), blas.dtrsm(1.0, root, boundary)
            loops.exchange(updates, self._inverse, later.ravel(), size, False)
            blas.dsymm(-1.0, later.T, multiplier, c=across, side=1, overwrite_c=1)
            blas.dgemm(-1.0, multiplier, across, 1.0, own, trans_b=1, overwrite_c=1)
