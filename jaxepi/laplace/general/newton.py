"""The inner problem: the mode of the random effects, by Newton's method with damping and backtracking."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.laplace.search.newton import DECREMENT, MOST_DAMPING, MOST_ITERATIONS, TRUSTED_DECREMENT
from jaxepi.laplace.solvers.structure import Structure


class Mode(NamedTuple):
    effects: Array
    converged: Array
    step: Array  # The last one, which shows where an unfinished search was heading.


class _Search(NamedTuple):
    effects: Array
    value: Array
    step: Array
    decrement: Array
    length: Array  # The share of the step to try next.
    damping: Array
    converged: Array
    stuck: Array
    iterations: Array


def find_mode(joint: Callable[[Array], Array], start: Array, structure: Structure) -> Mode:
    def iterate(old: _Search) -> _Search:
        trial = old.effects - old.length * old.step
        (value, gradient), derivative = jax.linearize(jax.value_and_grad(joint), trial)
        hessian = structure.hessian(lambda vector: derivative(vector)[1])
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        is_trusted = (old.decrement < TRUSTED_DECREMENT) & (old.damping == 0)
        accept = is_finite & (is_trusted | (value <= old.value - 1e-4 * old.length * old.decrement))

        factors, damping = _factor_damped(structure, hessian, old.damping, retry=accept)
        step = structure.solver.solve(factors, gradient)
        decrement = gradient @ step
        # A small gain with a long step is a slide towards infinity, not a mode.
        is_short = jnp.all(jnp.abs(step) <= 1e-3 * (1 + jnp.abs(trial)))
        is_rounding = is_trusted & (decrement < TRUSTED_DECREMENT) & (decrement > 0.9 * old.decrement)
        settled = is_short & ((decrement < DECREMENT) | is_rounding)
        stuck = (damping > 0) & (decrement < DECREMENT**2) | ~jnp.isfinite(decrement)
        converged = settled & (damping == 0)
        new = _Search(trial, value, step, decrement, jnp.ones(()), damping, converged, stuck, old.iterations)
        retreat = old._replace(length=old.length / 4, stuck=(old.iterations == 0) | (old.length < 1e-20))
        chosen = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, retreat)
        return chosen._replace(iterations=old.iterations + 1)

    zero, no = jnp.zeros(()), jnp.array(False)
    search = jax.lax.while_loop(
        lambda search: ~search.converged & ~search.stuck & (search.iterations < MOST_ITERATIONS),
        iterate,
        _Search(start, zero, jnp.zeros_like(start), zero, zero, zero, no, no, jnp.zeros((), int)),
    )
    return Mode(search.effects - jnp.where(search.converged, search.step, 0.0), search.converged, search.step)


def _factor_damped(structure: Structure, hessian: Array, last: Array, retry: Array) -> tuple[Any, Array]:
    """Factorise with no damping if that works, and else with little more than is needed."""
    diagonal = jnp.abs(hessian[: structure.size])
    scale = jnp.pad(diagonal + 1e-3 * diagonal.mean() + 1e-8, (0, len(hessian) - structure.size))

    def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        damping = jnp.select([state[1] < 0, state[1] == 0], [0.0, jnp.maximum(last / 20, 1e-6)], 8 * state[1])
        log_det, factors = structure.solver.factor(hessian + damping * scale)
        return factors, damping, ~jnp.isfinite(log_det) & (damping < MOST_DAMPING)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(structure.solver.factor, hessian)[1])
    return jax.lax.while_loop(lambda state: state[2], attempt, (blank, -jnp.ones(()), retry))[:2]
