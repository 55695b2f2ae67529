"""One series of a fitted `StateSpaceModel`, as inference needs it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.arrays import Floats
from jaxepi.laplace.inference.problem import Curvature
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.state_space.objective import SeriesObjective, Settings
from jaxepi.laplace.state_space.series import Series


class SeriesProblem:
    def __init__(
        self, settings: Settings, parameters: Parameters, rows: Any, theta: Floats, effects: Floats
    ) -> None:
        self.parameters, self.data, self.theta, self._effects = parameters, rows, theta, effects
        self.mode = self._effects.ravel()
        self._settings = settings
        self._series = Series(settings.model, parameters.elements[0], rows)

    def objective(self, data: Any) -> SeriesObjective:
        rows = jax.tree.map(lambda column: np.asarray(column)[None], data)
        elements, upper, lengths = (
            self.parameters.elements,
            self.parameters.upper,
            np.array([len(self._effects)]),
        )
        kernels = self._settings.kernels
        return SeriesObjective(kernels, elements, rows, lengths, self._effects[None], upper)

    def unpack(self, theta: Array, u: Array) -> dict[str, Any]:
        effects = u.reshape(self._effects.shape)
        return self.parameters.layout.unpack(theta, self.parameters.elements[0]) | {
            "effects": self._settings.effect_shape.split(effects),
            "states": self._settings.state_shape.split(self._series.roll_out(theta, effects)[0][1:]),
        }

    def joint(self, theta: Array, u: Array) -> Array:
        return self._series.joint(theta, u.reshape(self._effects.shape))

    def curvature(self, theta: Array, u: Array) -> Curvature:
        shape = self._effects.shape
        factor = self._series.factor(theta, u.reshape(shape))
        return Curvature(
            lambda vector: factor.solve(vector.reshape(shape)).ravel(),
            lambda noise: factor.draw(noise.reshape(shape)).ravel(),
        )

    def sparse_inverse(self, function: Callable[[Array], Array]) -> None:
        """The effects' Hessian is dense."""
