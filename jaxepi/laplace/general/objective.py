"""One model and one set of data as an objective for the outer optimiser."""

import jax
import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.laplace.general.joint import Inputs
from jaxepi.laplace.general.kernels import Evaluation, Kernels
from jaxepi.laplace.general.structure import Structure
from jaxepi.laplace.general.survey import widen
from jaxepi.laplace.inputs.tracing import TooFewDerivatives
from jaxepi.laplace.parameters import Parameters


class MarginalObjective:
    def __init__(
        self,
        kernels: Kernels,
        parameters: Parameters,
        inputs: Inputs,
        start: Floats,
        structure: Structure | None,
        *,
        exact_hessian: bool,
    ) -> None:
        self.kernels, self.parameters, self.exact_hessian = kernels, parameters, exact_hessian
        self.inputs, self.structure = jax.device_put((inputs, structure))
        self.start = start
        self.latest: Evaluation
        self.best: Evaluation | None = None
        self.sensitivity = np.zeros((parameters.layout.free_count, len(start)))

    def evaluate(self, which: Indices, theta: Floats) -> tuple[Floats, Floats]:
        self.latest = self._at(theta[0])
        return np.asarray(self.latest.value)[None], np.asarray(self.latest.gradient)[None]

    def accept(self, which: Indices) -> None:
        if len(which):
            self.best, self.start = self.latest, np.asarray(self.latest.mode)

    def hessian(self, which: Indices, theta: Floats) -> Floats:
        if self.exact_hessian:
            try:
                hessian, sensitivity = self.kernels.curvature(
                    theta[0], self.start, self.inputs, self.structure
                )
                self.sensitivity = np.asarray(sensitivity)
                return np.asarray(hessian)[None]
            except TooFewDerivatives:  # Differences need one fewer.
                self.exact_hessian = False
        return self._differences(theta[0])[None]

    def _at(self, theta: Floats) -> Evaluation:
        while True:
            result = self.kernels.evaluate(theta, self.start, self.inputs, self.structure)
            if np.asarray(result.fits) or self.structure is None:
                return result
            wider = widen(
                self.kernels, jax.device_get(self.structure), theta, np.asarray(result.mode), self.inputs
            )
            if wider is None:
                return result
            self.structure = jax.device_put(wider)

    def _differences(self, theta: Floats) -> Floats:
        """Central differences of the gradient, or one-sided ones at a bound."""
        rows = []
        for step in np.diag(1e-5 * np.maximum(np.abs(theta), 0.1)):
            low, high = np.clip([theta - step, theta + step], self.parameters.lower, self.parameters.upper)
            change = np.asarray(self._at(high).gradient) - np.asarray(self._at(low).gradient)
            rows.append(change / ((high - low).sum() or 1.0))
        if self.structure is not None:
            self.sensitivity = np.asarray(
                self.kernels.sensitivity(theta, self.start, self.inputs, self.structure)
            )
        return np.array(rows)
