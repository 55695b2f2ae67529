"""Supernodal Cholesky for any pattern, and its inverse on that pattern by Takahashi's recursion.

Each front owns a panel, its pivots' columns of the matrix, in one flat store. Eliminating the front subtracts
a dense update from the panels of later fronts.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.arrays import Indices
from jaxepi.laplace.solvers.base import Pattern, Solver, take
from jaxepi.laplace.solvers.dense import eliminate
from jaxepi.laplace.solvers.supernodes import Group

Factors = list[tuple[Array, Array]]  # for each group, the inverse pivot blocks and the multipliers


class Steps(NamedTuple):
    """The indices of one group, with steps on the first axis and fronts on the second."""

    start: Any  # of the step's panels in the store
    pivots: Any
    boundary: Any
    updates: Any  # [boundary, boundary] into the store


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(Solver):
    groups: list[Steps]
    places: Indices  # of each value in the store
    is_diagonal: Any

    @classmethod
    def plan(cls, pattern: Pattern, groups: list[Group]) -> "Sparse":
        size = pattern.size
        members = [_members(group, size) for group in groups]
        pivots = [variables[..., : group.pivots] for group, variables in zip(groups, members, strict=True)]
        order = np.concatenate([variables[variables < size] for variables in pivots])
        rank = np.r_[np.argsort(order), size]

        # An entry lies in the column of the earlier of its two variables, at the row of the later one.
        column, owner = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
        keys, row_starts, starts, stored = [], [], [], 0
        for variables, own in zip(members, pivots, strict=True):
            rows = stored + own.shape[-1] * np.arange(variables.size).reshape(variables.shape)
            column[own], owner[own] = np.arange(own.shape[-1]), rows[..., :1]
            keys.append((rows[..., :1] * size + variables)[variables < size])
            row_starts.append(rows[variables < size])
            starts.append(rows[:, 0, 0])
            stored += variables.size * own.shape[-1]
        by_key = np.argsort(np.concatenate(keys))
        key, row_start = np.concatenate(keys)[by_key], np.concatenate(row_starts)[by_key]

        def locate(first: Indices, second: Indices) -> Indices:
            swap = rank[first] > rank[second]
            early, late = np.where(swap, second, first), np.where(swap, first, second)
            found = np.minimum(np.searchsorted(key, owner[early] * size + late), len(key) - 1)
            place = np.where(late < size, row_start[found] + column[early], stored)
            return place.astype(np.int32 if stored < 2**31 else np.int64)

        steps = []
        for start, variables, own in zip(starts, members, pivots, strict=True):
            boundary = variables[..., own.shape[-1] :]
            updates = np.stack([locate(step[:, :, None], step[:, None, :]) for step in boundary])
            steps.append(Steps(start, own, boundary, updates))
        return cls(steps, locate(pattern.rows, pattern.columns), pattern.rows == pattern.columns)

    def _empty_store(self) -> Array:
        return jnp.zeros(sum((g.pivots.size + g.boundary.size) * g.pivots.shape[-1] for g in self.groups))

    def factor(self, values: Array) -> tuple[Array, Factors]:
        size = self.is_diagonal.sum()

        def step(store: Array, at: Steps) -> tuple[Array, Any]:
            (width, pivots), boundary = at.pivots.shape, at.boundary.shape[-1]
            panel = jax.lax.dynamic_slice(store, (at.start,), (width * (pivots + boundary) * pivots,))
            panel = panel.reshape(width, pivots + boundary, pivots)
            padding = jnp.eye(pivots)[None] * (at.pivots == size)[:, None]
            block = panel[:, :pivots] + jnp.tril(panel[:, :pivots], -1).mT + padding
            log_det, inverse, multiplier, update = eliminate(block, panel[:, pivots:])
            rows, columns = np.tril_indices(boundary)
            store = store.at[at.updates[:, rows, columns]].add(-update[:, rows, columns], mode="drop")
            return store, (log_det, inverse, multiplier)

        store = self._empty_store().at[self.places].add(values)
        log_det, factors = jnp.zeros(()), []
        for group in self.groups:
            store, (log_dets, inverses, multipliers) = jax.lax.scan(step, store, group)
            log_det += log_dets.sum()
            factors.append((inverses, multipliers))
        return log_det, factors

    def invert(self, values: Array) -> tuple[Array, Factors, Array]:
        def step(store: Array, row: tuple[Steps, tuple[Array, Array]]) -> tuple[Array, None]:
            at, (inverse, multiplier) = row
            below = -take(store, at.updates) @ multiplier
            panel = jnp.concatenate([inverse - multiplier.mT @ below, below], axis=1)
            return jax.lax.dynamic_update_slice(store, panel.ravel(), (at.start,)), None

        log_det, factors = self.factor(values)
        store = self._empty_store()
        for row in zip(self.groups[::-1], factors[::-1], strict=True):
            store, _ = jax.lax.scan(step, store, row, reverse=True)
        return log_det, factors, take(store, self.places) * jnp.where(self.is_diagonal, 1.0, 2.0)

    def solve(self, factors: Factors, vector: Array) -> Array:
        def step(vector: Array, row: tuple[Steps, Array]) -> tuple[Array, None]:
            at, multiplier = row
            change = (multiplier * take(vector, at.pivots)[:, None]).sum(-1)
            return vector.at[at.boundary].add(-change, mode="drop"), None

        for group, (_, multipliers) in zip(self.groups, factors, strict=True):
            vector, _ = jax.lax.scan(step, vector, (group, multipliers))
        return self._substitute_back(factors, vector)

    def draw(self, factors: Factors, noise: Array) -> Array:
        roots = [(jnp.linalg.cholesky(inverses), multipliers) for inverses, multipliers in factors]
        return self._substitute_back(roots, noise)

    def _substitute_back(self, factors: Factors, vector: Array) -> Array:
        def step(solution: Array, row: tuple[Steps, tuple[Array, Array]]) -> tuple[Array, None]:
            at, (scale, multiplier) = row
            own = (scale * take(vector, at.pivots)[:, None]).sum(-1)
            later = (multiplier * take(solution, at.boundary)[..., None]).sum(-2)
            return solution.at[at.pivots].add(own - later, mode="drop"), None

        solution = jnp.zeros_like(vector)
        for row in zip(self.groups[::-1], factors[::-1], strict=True):
            solution, _ = jax.lax.scan(step, solution, row, reverse=True)
        return solution

    def describe(self) -> str:
        return f"sparse ({len(self.places)} entries)"


def _members(group: Group, size: int) -> Indices:
    """[step, front, pivots then boundary], padded with `size`."""
    variables = np.full((len(group.steps), group.width, group.pivots + group.boundary), size, np.int32)
    for step, fronts in zip(variables, group.steps, strict=True):
        for row, front in zip(step, fronts, strict=False):
            row[: len(front.pivots)] = front.pivots
            row[group.pivots : group.pivots + len(front.boundary)] = sorted(front.boundary)
    return variables
