"""Many series' marginal likelihoods for the outer optimiser: packs chunks and keeps warm starts."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.laplace.inputs.tracing import TooFewDerivatives
from jaxepi.laplace.shapes import Shape
from jaxepi.laplace.state_space.chunk import Chunk
from jaxepi.laplace.state_space.kernels import Marginal
from jaxepi.laplace.state_space.stage import FlatModel

_USUAL_ITERATIONS = 10  # A warm start that needs more was too long a step of the parameters.
_MOST_ITERATIONS = 200
_NO_SEARCH = np.int64(0)
_DIFFERENCE_STEP = 1e-6
# Beyond this change of parameters, the old mode is a better start than its linear extrapolation.
_FARTHEST_EXTRAPOLATION = 0.5


class Kernels(NamedTuple):
    evaluate: Callable[..., Any]
    hessian_column: Callable[..., Any] | None  # None takes differences of the gradient instead.
    lanes: int
    capacity: int  # The time axis of the compiled programs.


class Settings(NamedTuple):
    kernels: Kernels
    limits: dict[str, Any]
    scale: Floats | None  # [series, free]
    model: FlatModel
    state_shape: Shape
    effect_shape: Shape


class SeriesObjective:
    """Each series has two slots, for its best point and its latest trial; accepting a trial swaps them."""

    def __init__(
        self, kernels: Kernels, elements: Floats, rows: Any, lengths: Indices, effects: Floats, upper: Floats
    ) -> None:
        self.kernels, self.elements, self.rows = kernels, elements, rows
        self.lengths, self.upper = lengths, upper
        count, free = upper.shape
        self.best_slot, self.started = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        self.theta, self.gradient = np.zeros((2, 2, count, free))
        self.effects = np.stack([effects, effects])  # [slot, series, time, effect]
        self.sensitivity = np.zeros((2, count, free, *effects.shape[1:]))
        self._certain = jax.device_put(np.zeros((free, free, kernels.lanes)))
        self._packed: dict[bytes, Any] = {}

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        best = self.best_slot[which]
        change = theta - self.theta[best, which]
        change *= np.abs(change).max(axis=1, keepdims=True, initial=0) < _FARTHEST_EXTRAPOLATION
        nll = self._search(which, theta, best, change, _USUAL_ITERATIONS)
        # A cold start may need many more. Such series go on together, so that they hold up no others.
        slow = ~np.isfinite(nll) & ~self.started[which]
        if slow.any():
            nll[slow] = self._search(which[slow], theta[slow], 1 - best[slow], None, _MOST_ITERATIONS)
        self.theta[1 - best, which] = theta
        return nll, self.gradient[1 - best, which]

    def _search(
        self, which: Indices, theta: Floats, slot: Indices, change: Floats | None, limit: int
    ) -> Floats:
        """Fill the trial slots, from the effects in `slot` moved for a `change` of the parameters."""
        nll, (steps, size) = np.empty(len(which)), self.effects.shape[2:]
        for rows, chunk in self._chunks(which, theta):
            series, used = which[rows], slice(len(rows))
            start = self.effects[slot[rows], series]
            if change is not None:
                with np.errstate(all="ignore"):  # Steps past a series' end hold anything.
                    for index, amount in enumerate(change[rows].T):
                        start += amount[:, None, None] * self.sensitivity[slot[rows], series, index]
            result = self.kernels.evaluate(chunk, self._to_lanes(start, True), np.int64(limit), self._certain)
            trial = 1 - self.best_slot[series], series
            nll[rows] = np.asarray(result.nll)[used]
            self.gradient[trial] = np.asarray(result.gradient).T[used]
            self.effects[trial] = np.asarray(result.path)[:steps, -size:, used].transpose(2, 0, 1)
            self.sensitivity[trial] = np.asarray(result.sensitivity)[:steps, :, :, used].transpose(3, 2, 0, 1)
        return nll

    def accept(self, which: Indices) -> None:
        self.best_slot[which] ^= 1
        self.started[which] = True

    def hessian(self, which: Indices, theta: Floats) -> Floats:
        try:
            return self._hessian(which, theta)
        except TooFewDerivatives:  # Differences need one fewer.
            self.kernels = self.kernels._replace(hessian_column=None)
            return self._hessian(which, theta)

    def _hessian(self, which: Indices, theta: Floats) -> Floats:
        """Both kinds move the mode along its sensitivity, so neither needs an inner search."""
        count, free = theta.shape
        # A lane for each column, so that one series fills a chunk as well as many do.
        series, direction = np.repeat(which, free), np.tile(np.eye(free), (count, 1))
        size = (_DIFFERENCE_STEP * np.maximum(1, np.abs(theta))).reshape(-1, 1)
        size = np.where(theta.reshape(-1, 1) + size > self.upper[which].reshape(-1, 1), -size, size)
        theta, exact = np.repeat(theta, free, axis=0), self.kernels.hessian_column
        hessian = np.empty_like(theta)
        for rows, chunk in self._chunks(series, theta if exact else theta + size * direction):
            own = series[rows]
            effects, shift = self._best_effects(own), self.sensitivity[self.best_slot[own], own, rows % free]
            if exact:
                along = self._to_lanes(direction[rows]), self._to_lanes(shift, True)
                hessian[rows] = np.asarray(exact(chunk, self._to_lanes(effects, True), *along)).T[: len(rows)]
            else:
                with np.errstate(all="ignore"):  # Steps past a series' end hold anything.
                    moved = self._to_lanes(effects + size[rows, None] * shift, True)
                gradient = np.asarray(self.kernels.evaluate(chunk, moved, _NO_SEARCH, self._certain).gradient)
                change = gradient.T[: len(rows)] - self.gradient[self.best_slot[own], own]
                hessian[rows] = change / size[rows]
        return hessian.reshape(count, free, free)

    def at_best(self, covariance: Floats) -> Iterator[tuple[Indices, Marginal]]:
        """Chunk by chunk, the series that have a best point and all that is known there, series first."""
        which = np.flatnonzero(self.started)
        for rows, chunk in self._chunks(which, self.theta[self.best_slot[which], which]):
            series = which[rows]
            effects = self._to_lanes(self._best_effects(series), True)
            result = self.kernels.evaluate(chunk, effects, _NO_SEARCH, self._to_lanes(covariance[series]))
            yield series, Marginal._make(np.moveaxis(np.asarray(part), -1, 0)[: len(rows)] for part in result)

    def _best_effects(self, series: Indices) -> Floats:
        return self.effects[self.best_slot[series], series]

    def _chunks(self, which: Indices, theta: Floats) -> Iterator[tuple[Indices, Chunk]]:
        """Chunks of the rows of `which` and `theta`, with series of like length together."""
        order = np.argsort(-self.lengths[which], kind="stable")
        # Until series begin to finish, each round has the chunks of the last.
        earlier, self._packed = self._packed, {}
        for start in range(0, len(order), self.kernels.lanes):
            rows = order[start : start + self.kernels.lanes]
            key = which[rows].tobytes()
            self._packed[key] = earlier.pop(key, None) or self._pack(which[rows])
            yield rows, Chunk(self._to_lanes(theta[rows]), *self._packed[key])

    def _pack(self, series: Indices) -> tuple[Any, Any, Any]:
        rows = jax.tree.map(lambda column: self._to_lanes(column[series], True), self.rows)
        return self._to_lanes(self.elements[series]), rows, self._to_lanes(self.lengths[series])

    def _to_lanes(self, array: Any, over_time: bool = False) -> Any:
        """The first axis moved last, and padded to the kernels' shapes."""
        shape = (self.kernels.capacity, *array.shape[2:]) if over_time else array.shape[1:]
        lanes = np.zeros((*shape, self.kernels.lanes), array.dtype)
        target = lanes[: array.shape[1]] if over_time else lanes
        target[..., : len(array)] = array.transpose(*range(1, array.ndim), 0)
        return lanes
