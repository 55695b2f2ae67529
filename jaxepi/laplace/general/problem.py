"""A fitted `Model`, as inference needs it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.arrays import Floats
from jaxepi.laplace.general.data import DataForm, split_data
from jaxepi.laplace.general.objective import MarginalObjective
from jaxepi.laplace.general.traced import Prepared
from jaxepi.laplace.inference.problem import Curvature


class GeneralProblem:
    def __init__(
        self, fitted: MarginalObjective, theta: Floats, form: DataForm, prepare: Callable[[Any], Prepared]
    ) -> None:
        self.parameters, self.theta, self.mode = fitted.parameters, theta, fitted.start
        self.data = form.join(fitted.inputs.arrays)
        self._fitted, self._form, self._prepare = fitted, form, prepare

    def objective(self, data: Any) -> MarginalObjective:
        fitted, (form, arrays) = self._fitted, split_data(data)
        kernels, inputs = fitted.kernels, fitted.inputs._replace(arrays=arrays)
        if form.key(arrays) != self._form.key(fitted.inputs.arrays) or any(
            constant is not self._form.constants[i] for i, constant in form.constants.items()
        ):
            kernels, _, arrays, captured = self._prepare(data)
            inputs = inputs._replace(arrays=arrays, captured=captured)
        return MarginalObjective(
            kernels, self.parameters, inputs, self.mode, fitted.structure, exact_hessian=fitted.exact_hessian
        )

    def unpack(self, theta: Array, u: Array) -> dict[str, Any]:
        return self._fitted.kernels.joint.unpack(theta, u, self._fitted.inputs)

    def joint(self, theta: Array, u: Array) -> Array:
        return self._fitted.kernels.f(theta, u, self._constants()[0])

    def curvature(self, theta: Array, u: Array) -> Curvature:
        inputs, structure = self._constants()
        if structure is None:
            return Curvature(jnp.asarray, jnp.asarray)
        solver = structure.solver
        _, factors = solver.factor(self._fitted.kernels.hessian(theta, u, inputs, structure))
        return Curvature(partial(solver.solve, factors), partial(solver.draw, factors))

    def sparse_inverse(self, function: Callable[[Array], Array]) -> tuple[Array, Array] | None:
        @jax.jit
        def rows(theta: Array, u: Array) -> tuple[Array, Array, Array]:
            inputs, structure = self._constants()
            values = self._fitted.kernels.hessian(theta, u, inputs, structure)
            inverse = structure.solver.invert(values)[2]
            weights = jnp.zeros(structure.colours * len(u)).at[structure.sources].set(inverse)

            def mixture(u: Array) -> Array:
                outputs = function(u)
                return outputs @ np.random.default_rng(0).uniform(1, 2, len(outputs))

            def multiply(vector: Array) -> Array:
                return jax.jvp(jax.grad(mixture), (u,), (vector,))[1]

            seeds = jax.vmap(structure.seed)(jnp.arange(structure.colours))
            return weights.reshape(seeds.shape), seeds, structure.fits(structure.hessian(multiply), multiply)

        weights, seeds, fits = rows(self.theta, self.mode)
        return (weights, seeds) if fits else None

    def _constants(self) -> Any:
        # The barrier stops XLA from spending seconds on folding large constants.
        return jax.lax.optimization_barrier((self._fitted.inputs, self._fitted.structure))
