"""Functions of parameters and random effects: the delta method, bias correction and joint draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.arrays import Floats
from jaxepi.laplace.inference.problem import Problem, sensitivity
from jaxepi.laplace.shapes import Shape, flatten

_MOST_ELEMENTS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Derived:
    """`estimate`, `se` and `corrected` have the form that the function returns."""

    estimate: Any
    se: Any
    corrected: Any = None  # The mean over the random effects, where `estimate` is the value at their mode.
    covariance: Floats | None = None  # Of the outputs, flattened.


def derive(
    problem: Problem, spread: Floats, function: Callable[..., Any], *, bias_correct: bool, covariance: bool
) -> Derived:
    """Var g = G_u inv(H) G_u' + J V J', with V = `spread` and J = G_theta + G_u du/dtheta."""
    shape = Shape.of(jax.eval_shape(lambda *at: function(problem.unpack(*at)), problem.theta, problem.mode))

    def outputs(theta: Array, u: Array) -> Array:
        return flatten(function(problem.unpack(theta, u)))

    @jax.jit
    def delta_method(theta: Array, u: Array) -> tuple[Array, Array]:
        curvature = problem.curvature(theta, u)
        moves = sensitivity(problem, curvature, theta, u)
        values, pull_back = jax.vjp(outputs, theta, u)

        def row(index: Array) -> Array:
            by_theta, by_u = pull_back(jnp.asarray(jnp.arange(shape.size) == index, float))
            total = by_theta + moves @ by_u
            in_theta, in_u = spread @ total, curvature.solve(by_u)
            if covariance:
                return jax.jvp(outputs, (theta, u), (in_theta, in_u + in_theta @ moves))[1]
            return total @ in_theta + by_u @ in_u

        return values, _map(row, shape.size, len(u) + shape.size)

    values, spreads = map(np.asarray, delta_method(problem.theta, problem.mode))
    se = np.sqrt(np.maximum(np.diag(spreads) if covariance else spreads, 0))
    corrected = shape.split(values + _bias(problem, outputs)) if bias_correct else None
    return Derived(shape.split(values), shape.split(se), corrected, spreads if covariance else None)


def _bias(problem: Problem, outputs: Callable[[Array, Array], Array]) -> Any:
    """The epsilon method: the derivative at e = 0 of the marginal nll when e g is added to the joint, less g.

    That is trace(inv(H) G_uu) / 2 + G_u shift, where the shift of the mean is -inv(H) grad(log det H) / 2.
    """
    size = len(problem.mode)
    if not size:
        return 0.0
    sparse = problem.sparse_inverse(lambda u: outputs(jnp.asarray(problem.theta), u))

    @jax.jit
    def bias(theta: Array, u: Array, sparse: Any) -> Array:
        solve = problem.curvature(theta, u).solve

        def add(sums: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
            if sparse is None:
                seed = jnp.asarray(jnp.arange(size) == index, float)
                weight = solve(seed)
            else:
                weight, seed = sparse[0][index], sparse[1][index]

            def bend(function: Callable[[Array, Array], Array], u: Array) -> Array:
                def slope(u: Array) -> Array:
                    return jax.jvp(lambda u: function(theta, u), (u,), (seed,))[1]

                return jax.jvp(slope, (u,), (weight,))[1]

            return (sums[0] + bend(outputs, u), sums[1] + jax.grad(bend, 1)(problem.joint, u)), None

        zeros = jnp.zeros_like(outputs(theta, u)), jnp.zeros(size)
        (trace, skew), _ = jax.lax.scan(add, zeros, jnp.arange(size if sparse is None else len(sparse[0])))
        return (trace - jax.jvp(lambda u: outputs(theta, u), (u,), (solve(skew),))[1]) / 2

    return np.asarray(bias(problem.theta, problem.mode, sparse))


def draw(problem: Problem, spread: Floats, count: int, seed: int) -> dict[str, Any]:
    """Parameters from their normal approximation, then effects about the mode as it moves with them."""
    random = np.random.default_rng(seed)
    scale = np.sqrt(np.diag(spread))
    unit = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(spread / np.outer(unit, unit))
    changes = scale * ((random.normal(size=(count, len(scale))) * np.sqrt(np.maximum(variances, 0))) @ axes.T)

    @jax.jit
    def draws(theta: Array, u: Array, changes: Array, noise: Array) -> dict[str, Any]:
        curvature = problem.curvature(theta, u)
        moves = sensitivity(problem, curvature, theta, u)

        def one(i: Array) -> dict[str, Any]:
            return problem.unpack(theta + changes[i], u + changes[i] @ moves + curvature.draw(noise[i]))

        return _map(one, count, len(u))

    noise = random.normal(size=(count, len(problem.mode)))
    return jax.tree.map(np.asarray, draws(problem.theta, problem.mode, changes, noise))


def _map(function: Callable[[Array], Any], count: int, elements_each: int) -> Any:
    """`function` of 0 to count - 1, in equal batches that bound the memory and compile once."""
    batches = max(1, -(-count // max(1, _MOST_ELEMENTS_AT_ONCE // (elements_each + 1))))
    indices = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(function), indices)
    return jax.tree.map(lambda array: array.reshape(indices.size, *array.shape[2:])[:count], results)
