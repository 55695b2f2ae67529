"""Many series' marginal likelihoods for the outer optimiser: packs chunks, regroups stragglers, keeps warm starts."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.laplace.optimiser import Indices
from jaxepi.laplace.parameters import Floats
from jaxepi.laplace.state_space.kernels import FOUND, SEARCHING, Chunk, Marginal, Search

# The Newton step after a decrement this small leaves an error of about that many standard errors.
_MODE_TOLERANCE = 1e-6
_FIRST_ITERATIONS = 200
_LATER_ITERATIONS = 30
_DIFFERENCE_STEP = 1e-6
# Beyond this change of parameters, the old mode is a better start than its linear extrapolation.
_FARTHEST_EXTRAPOLATION = 0.5


class Kernels(NamedTuple):
    find_mode: Callable[..., Any]
    marginal: Callable[..., Any]
    hessian_column: Callable[..., Any] | None  # None takes differences of the gradient instead.
    lanes: int
    capacity: int  # The time axis of the compiled programs.


class Modes(NamedTuple):
    """What is known of each series at one value of its parameters. The series are on the first axis."""

    theta: Floats
    path: Floats  # [series, time, z]
    marginal: Any  # A Marginal.


class SeriesObjective:
    def __init__(
        self, kernels: Kernels, elements: Floats, rows: Any, lengths: Indices, effects: Floats, upper: Floats
    ) -> None:
        self.kernels, self.elements, self.rows, self.lengths = kernels, elements, rows, lengths
        self.first_effects, self.upper = effects, upper
        self.started = np.zeros(len(lengths), dtype=bool)
        self.latest: Any = None
        self.best: Any = None
        self.sweeps = np.zeros(len(lengths), dtype=int)

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        path, found = self._find_modes(which, theta)
        nll, gradient = np.full(len(which), np.inf), np.zeros_like(theta)
        for rows, chunk in self._chunks(
            which, theta, np.flatnonzero(found) if self.latest else np.arange(len(which))
        ):
            result = self._from_lanes(
                self.kernels.marginal(chunk, self._to_lanes(path, rows, True)), rows, path
            )
            nll[rows], gradient[rows] = result.nll, result.gradient
            self._keep(which[rows], Modes(theta[rows], path[rows], result))
        return np.where(found, nll, np.inf), gradient

    def accept(self, which: Indices) -> None:
        for best, latest in zip(jax.tree.leaves(self.best), jax.tree.leaves(self.latest), strict=True):
            best[which] = latest[which]
        self.started[which] = True

    def hessian(self, which: Indices, theta: Floats) -> Floats:
        """Both kinds move the mode along its sensitivity, so neither needs an inner search."""
        count, free = theta.shape
        # A lane for each column, so that one series fills a chunk as well as many do.
        series, column = np.repeat(which, free), np.tile(np.arange(free), count)
        theta, direction = np.repeat(theta, free, axis=0), np.eye(free)[column]
        hessian = np.empty_like(theta)
        size = _DIFFERENCE_STEP * np.maximum(1, np.abs(theta[direction > 0]))
        size = np.where(theta[direction > 0] + size > self.upper[series, column], -size, size)
        exact = self.kernels.hessian_column
        shifted = theta if exact else theta + size[:, None] * direction
        for rows, chunk in self._chunks(series, shifted, np.arange(len(series))):
            own = np.arange(len(rows))
            path = self.best.path[series[rows]]
            moves = self.best.marginal.sensitivity[series[rows], :, :, column[rows]]
            if exact:
                lanes = (
                    self._to_lanes(path, own, True),
                    self._to_lanes(direction, rows),
                    self._to_lanes(moves, own, True),
                )
                hessian[rows] = np.asarray(exact(chunk, *lanes)).T[own]
            else:
                moved = self.kernels.marginal(
                    chunk, self._to_lanes(path + size[rows, None, None] * moves, own, True)
                )
                change = np.asarray(moved.gradient).T[own] - self.best.marginal.gradient[series[rows]]
                hessian[rows] = change / size[rows, None]
        return hessian.reshape(count, free, free)

    def _find_modes(self, which: Indices, theta: Floats) -> tuple[Floats, Any]:
        count, effects = len(which), self._warm_start(which, theta)
        search = Search(np.full(count, SEARCHING), np.zeros(count, int), np.ones(count), np.zeros(count))
        limit = np.where(self.started[which], _LATER_ITERATIONS, _FIRST_ITERATIONS)
        path = None
        while (searching := np.flatnonzero(search.phase == SEARCHING)).size:
            leave = self.kernels.lanes // 4 if searching.size > self.kernels.lanes else 0
            for rows, chunk in self._chunks(which, theta, searching):
                state = Search(*(self._to_lanes(part, rows) for part in search))
                state.phase[len(rows) :] = FOUND
                moved, state = self.kernels.find_mode(
                    chunk,
                    self._to_lanes(effects, rows, True),
                    state,
                    np.float64(_MODE_TOLERANCE),
                    self._to_lanes(limit, rows),
                    np.int64(leave),
                )
                if path is None:
                    path = np.zeros((*effects.shape[:2], moved.shape[1]))
                path[rows] = np.moveaxis(np.asarray(moved)[: path.shape[1], :, : len(rows)], -1, 0)
                effects[rows] = path[rows, :, -effects.shape[2] :]
                for part, lanes in zip(search, state, strict=True):
                    part[rows] = np.asarray(lanes)[: len(rows)]
        self.sweeps[which] += search.iterations
        return path, search.phase == FOUND

    def _warm_start(self, which: Indices, theta: Floats) -> Floats:
        if self.best is None:
            return self.first_effects[which]
        size = self.first_effects.shape[2]
        change = theta - self.best.theta[which]
        change *= np.abs(change).max(axis=1, keepdims=True, initial=0) < _FARTHEST_EXTRAPOLATION
        with np.errstate(all="ignore"):  # Steps past a series' end hold anything.
            moved = np.einsum("ntep,np->nte", self.best.marginal.sensitivity[which, :, -size:], change)
            return self.best.path[which, :, -size:] + moved

    def _chunks(self, which: Indices, theta: Floats, wanted: Indices) -> Iterator[tuple[Indices, Chunk]]:
        """Chunks of the `wanted` rows of `which` and `theta`, with series of like length together."""
        wanted = wanted[np.argsort(-self.lengths[which[wanted]], kind="stable")]
        for start in range(0, len(wanted), self.kernels.lanes):
            rows = wanted[start : start + self.kernels.lanes]
            series = which[rows]
            data = jax.tree.map(lambda column, series=series: self._to_lanes(column, series, True), self.rows)
            elements, lengths = self._to_lanes(self.elements, series), self._to_lanes(self.lengths, series)
            yield rows, Chunk(self._to_lanes(theta, rows), elements, data, lengths)

    def _to_lanes(self, array: Any, rows: Indices, over_time: bool = False) -> Any:
        """The chosen rows on the last axis, padded to the kernels' shapes."""
        shape = (self.kernels.capacity, *array.shape[2:]) if over_time else array.shape[1:]
        lanes = np.zeros((*shape, self.kernels.lanes), array.dtype)
        target = lanes[: array.shape[1]] if over_time else lanes
        target[..., : len(rows)] = np.moveaxis(array[rows], 0, -1)
        return lanes

    def _from_lanes(self, result: Marginal, rows: Indices, path: Floats) -> Any:
        result = jax.tree.map(lambda array: np.moveaxis(np.asarray(array), -1, 0)[: len(rows)], result)
        steps = path.shape[1]
        return result._replace(sensitivity=result.sensitivity[:, :steps], variance=result.variance[:, :steps])

    def _keep(self, series: Indices, modes: Modes) -> None:
        if self.latest is None:
            count = len(self.lengths)
            self.latest, self.best = (
                jax.tree.map(lambda part: np.full((count, *part.shape[1:]), np.nan), modes) for _ in range(2)
            )
        for store, part in zip(jax.tree.leaves(self.latest), jax.tree.leaves(modes), strict=True):
            store[series] = part
