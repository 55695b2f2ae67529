"""L D L' of a banded matrix. Independent blocks run side by side in lanes, on the last axis."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from jaxepi.arrays import Indices
from jaxepi.laplace.solvers.base import Pattern, Solver, take

Factors = tuple[Array, Array]  # D [step, lane] and L below its diagonal [step, width, lane]


@dataclass(frozen=True)
class BandLayout:
    """The step and lane of each variable."""

    step: Indices
    lane: Indices
    width: int
    blocks: int

    @classmethod
    def of(cls, pattern: Pattern) -> "BandLayout":
        graph = pattern.matrix()
        blocks, block = connected_components(graph, directed=False)
        sizes = np.bincount(block)
        lane, first_step = _pack(sizes)
        layouts = []
        for order in np.arange(pattern.size), reverse_cuthill_mckee(graph, symmetric_mode=True):
            position = np.empty(pattern.size, int)
            position[order[np.argsort(block[order], kind="stable")]] = np.arange(pattern.size)
            step = position - (np.cumsum(sizes) - sizes)[block] + first_step[block]
            width = int(np.abs(step[pattern.rows] - step[pattern.columns]).max())
            layouts.append(cls(step, lane[block], width, blocks))
        return min(layouts, key=lambda layout: layout.width)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.step.max()) + 1, int(self.lane.max()) + 1


def _pack(sizes: Indices) -> tuple[Indices, Indices]:
    """Lay blocks end to end, largest first, in lanes as long as the largest. Gives lanes and first steps."""
    lanes, starts = np.empty_like(sizes), np.empty_like(sizes)
    length, lane, used = sizes.max(), 0, 0
    for block in np.argsort(-sizes, kind="stable"):
        if used + sizes[block] > length:
            lane, used = lane + 1, 0
        lanes[block], starts[block] = lane, used
        used += sizes[block]
    return lanes, starts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banded(Solver):
    entries: Indices  # [step, distance below the diagonal, lane] into the values
    variables: Indices  # [step, lane]
    places: Indices  # of each variable in the flattened [step, lane]
    blocks: int = field(metadata={"static": True})

    @classmethod
    def plan(cls, pattern: Pattern, layout: BandLayout) -> "Banded":
        (steps, lanes), step, lane = layout.shape, layout.step, layout.lane
        entries = np.full((steps, layout.width + 1, lanes), len(pattern.rows), np.int32)
        first, second = step[pattern.rows], step[pattern.columns]
        entries[np.minimum(first, second), abs(first - second), lane[pattern.rows]] = np.arange(len(first))
        variables = np.full((steps, lanes), pattern.size, np.int32)
        variables[step, lane] = np.arange(pattern.size)
        return cls(entries, variables, (step * lanes + lane).astype(np.int32), layout.blocks)

    @property
    def width(self) -> int:
        return self.entries.shape[1] - 1

    def factor(self, values: Array) -> tuple[Array, Factors]:
        def eliminate(pending: Array, column: Array) -> tuple[Array, Factors]:
            pivot, below = column[0] - pending[0, 0], column[1:] - _advance(pending[0])
            multiplier = below / pivot
            pending = jnp.pad(pending[1:, 1:], ((0, 1), (0, 1), (0, 0))) + multiplier[:, None] * below[None]
            return pending, (pivot, multiplier)

        is_padding = (self.variables == len(self.places))[:, None]
        band = take(values, self.entries) + is_padding * (jnp.arange(self.width + 1) == 0)[None, :, None]
        if self.width == 0:
            pivots, multipliers = band[:, 0], band[:, 1:]
        else:
            pending = jnp.zeros((self.width, self.width, band.shape[-1]))
            _, (pivots, multipliers) = jax.lax.scan(eliminate, pending, band)
        return jnp.log(pivots).sum(), (pivots, multipliers)

    def solve(self, factors: Factors, vector: Array) -> Array:
        def substitute(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[0] - pending[0]
            return _advance(pending) + row[1] * value[None], value

        pivots, multipliers = factors
        right = take(vector, self.variables)
        if self.width:
            _, right = jax.lax.scan(substitute, jnp.zeros(multipliers.shape[1:]), (right, multipliers))
        return self._substitute_back(multipliers, right / pivots)

    def draw(self, factors: Factors, noise: Array) -> Array:
        return self._substitute_back(factors[1], take(noise, self.variables) / jnp.sqrt(factors[0]))

    def _substitute_back(self, multipliers: Array, right: Array) -> Array:
        def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[0] - (row[1] * later).sum(0)
            return jnp.concatenate([value[None], later[:-1]]), value

        if self.width:
            start = jnp.zeros(multipliers.shape[1:])
            _, right = jax.lax.scan(substitute, start, (right, multipliers), reverse=True)
        return take(right.ravel(), self.places)

    def describe(self) -> str:
        if self.blocks == 1 and self.width:
            return f"banded (width {self.width})"
        return f"independent blocks ({self.blocks}, of up to {len(self.variables)})"


def _advance(window: Array) -> Array:
    return jnp.pad(window[1:], ((0, 1), (0, 0)))
