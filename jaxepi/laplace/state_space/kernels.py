"""The two compiled kernels, on a chunk of series with the lanes on the last axis: find the mode, then differentiate."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.batch.lanes import lane_loop, lane_map
from jaxepi.laplace.state_space.stage import CostToGo, FlatModel, Spread, eliminate, propagate
from jaxepi.laplace.state_space.symmetric import unpack

SEARCHING, FOUND, LOST = 0, 1, 2

_SMALLEST_FRACTION = 1e-6
_LARGEST_DAMPING = 1e12


class Chunk(NamedTuple):
    theta: Array  # [free, lane]
    elements: Array  # [element, lane]
    rows: Any  # Arrays [time, ..., lane]
    lengths: Array  # [lane]


class Search(NamedTuple):
    """Each lane's Newton iteration. It can be stopped, and taken up again in another chunk."""

    phase: Array
    iterations: Array
    fraction: Array  # Of the Newton step to try next.
    damping: Array


class Marginal(NamedTuple):
    nll: Array
    gradient: Array  # [free, lane]
    sensitivity: Array  # [time, z, free, lane]
    variance: Array  # [time, z, lane], given the parameters.
    last_state: Array
    last_spread: Spread


def _first_row(chunk: Chunk) -> Any:
    return jax.tree.map(lambda column: column[0], chunk.rows)


def _no_cost_to_go(model: FlatModel, free: int, lanes: int) -> CostToGo:
    n = model.state_size
    return CostToGo(jnp.zeros((n, lanes)), jnp.zeros((n * (n + 1) // 2, lanes)), jnp.zeros((n, free, lanes)))


def find_mode(
    model: FlatModel,
    chunk: Chunk,
    effects: Array,
    search: Search,
    tolerance: Array,
    limit: Array,
    leave: Array,
) -> tuple[Array, Search]:
    """Newton's method on the effects [time, effect, lane]; returns the path of z = (state, effect).

    A lane has FOUND its mode after a full undamped step whose decrement was below `tolerance`, and is LOST after
    `limit` iterations. The kernel returns once at most `leave` lanes are still searching.
    """
    n, lanes = model.state_size, len(chunk.lengths)
    first_state, _ = lane_map(model.begin, chunk.theta, chunk.elements, _first_row(chunk))
    zero = jnp.zeros(lanes)

    def forward(constants: Any, carry: Any, inputs: Any) -> Any:
        (theta, elements, fraction), (state, total), (row, z, step, gain) = constants, carry, inputs
        z = jnp.concatenate([state, z[n:] + fraction * step + gain @ (state - z[:n])])
        state, cost = model.step(z, theta, elements, row)
        return (state, total + cost), z

    def backward(constants: Any, carry: Any, inputs: Any) -> Any:
        (theta, elements, damping), (later, decrement, failures) = constants, carry
        done = eliminate(
            model, theta, elements, *inputs, CostToGo(*later, jnp.zeros((n, len(theta)))), damping
        )
        carry = (
            done.cost_to_go[:2],
            decrement + done.decrement,
            failures + jnp.where(done.definite, 0.0, 1.0),
        )
        return carry, (done.policy.step, done.policy.gain)

    def roll_out(path: Array, policy: Any, fraction: Array) -> tuple[Array, Array]:
        constants, inputs = (chunk.theta, chunk.elements, fraction), (chunk.rows, path, *policy)
        (_, total), path = lane_loop(forward, constants, (first_state, zero), inputs, chunk.lengths)
        return path, total

    def iterate(state: tuple[Array, Array, Search]) -> tuple[Array, Array, Search]:
        path, total, search = state
        constants, carry = (
            (chunk.theta, chunk.elements, search.damping),
            (_no_cost_to_go(model, 0, lanes)[:2], zero, zero),
        )
        (_, decrement, failures), policy = lane_loop(
            backward, constants, carry, (chunk.rows, path), chunk.lengths, reverse=True
        )
        trial, trial_total = roll_out(path, policy, search.fraction)
        search, better = _judge_step(search, failures == 0, decrement, total, trial_total, tolerance, limit)
        return jnp.where(better, trial, path), jnp.where(better, trial_total, total), search

    def open_loop(constants: Any, carry: Any, inputs: Any) -> Any:
        (state, total), (row, effect) = carry, inputs
        z = jnp.concatenate([state, effect])
        state, cost = model.step(z, *constants, row)
        return (state, total + cost), z

    (_, total), path = lane_loop(
        open_loop, chunk[:2], (first_state, zero), (chunk.rows, effects), chunk.lengths
    )
    search = search._replace(phase=jnp.where(jnp.isfinite(total), search.phase, LOST))
    path, _, search = lax.while_loop(
        lambda state: jnp.sum(state[2].phase == SEARCHING) > leave, iterate, (path, total, search)
    )
    return path, search


def _judge_step(
    search: Search,
    definite: Array,
    decrement: Array,
    total: Array,
    trial: Array,
    tolerance: Array,
    limit: Array,
) -> tuple[Search, Array]:
    """Backtrack where a step gained too little, and damp (Levenberg) where the Hessian was not positive definite."""
    searching, fraction, damping = search.phase == SEARCHING, search.fraction, search.damping
    noise = 1e-12 * jnp.abs(total) + 1e-10
    better = (
        searching & definite & jnp.isfinite(trial) & (trial < total - 0.05 * fraction * decrement + noise)
    )
    close = definite & (decrement < tolerance)
    found = better & close & (damping == 0) & (fraction == 1)
    relaxed = jnp.where(close | (damping < 0.1), 0.0, damping / 4)
    damping = jnp.where(definite, jnp.where(better, relaxed, damping), jnp.maximum(8 * damping, 0.25))
    fraction = jnp.where(better, jnp.minimum(1.0, 4 * fraction), jnp.where(definite, fraction / 3, fraction))
    iterations = search.iterations + 1
    lost = (iterations >= limit) | (fraction < _SMALLEST_FRACTION) | (damping > _LARGEST_DAMPING)
    moved = Search(jnp.where(found, FOUND, jnp.where(lost, LOST, SEARCHING)), iterations, fraction, damping)
    return jax.tree.map(
        lambda new, old: jnp.where(searching, new, old).astype(old.dtype), moved, search
    ), better


def marginal(model: FlatModel, chunk: Chunk, path: Array) -> Marginal:
    """The Laplace approximation and its gradient at a mode, with the mode's variances and sensitivities.

    The value is corrected for the Newton step that remains, so its error is of second order in that step.
    """
    (free, lanes), n = chunk.theta.shape, model.state_size

    def backward(constants: Any, carry: Any, row: Any, z: Array) -> Any:
        later, nll, gradient = carry
        done = eliminate(model, *constants, row, z, later)
        share = done.cost + (done.log_det - done.decrement - model.effect_size * math.log(2 * math.pi)) / 2
        carry = (done.cost_to_go, jnp.where(done.definite, nll + share, jnp.nan), gradient + done.gradient)
        return carry, (later, done.policy)

    def forward(constants: Any, carry: Any, row: Any, inputs: Any) -> Any:
        _, spread, nll, gradient = carry
        state, after, effect, gradient_share, correction = propagate(model, *constants, row, *inputs, spread)
        sensitivity = jnp.concatenate([spread.sensitivity, effect.sensitivity])
        variance = jnp.concatenate([_diagonal(spread.covariance), _diagonal(effect.covariance)])
        return (state, after, nll + correction, gradient + gradient_share), (sensitivity, variance)

    def begin(theta: Array, elements: Array, row: Any) -> Any:
        return model.begin(theta, elements, row), jax.jacfwd(model.begin)(theta, elements, row)

    (state, prior), (sensitivity, prior_gradient) = lane_map(
        begin, chunk.theta, chunk.elements, _first_row(chunk)
    )
    carry = (_no_cost_to_go(model, free, lanes), prior, prior_gradient)
    (first, nll, gradient), stored = _pass(backward, chunk, carry, path, reverse=True)
    gradient += jnp.sum(first.slope[:, None] * sensitivity, axis=0)
    spread = Spread(jnp.zeros((n * (n + 1) // 2, lanes)), sensitivity, jnp.zeros((n, lanes)))
    (state, spread, nll, gradient), outputs = _pass(
        forward, chunk, (state, spread, nll, gradient), (path, *stored)
    )
    return Marginal(nll, gradient, *outputs, state, spread)


def _diagonal(packed: Array) -> Array:
    matrix = unpack(packed)
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0.0), axis=0)


def hessian_column(
    model: FlatModel, chunk: Chunk, path: Array, direction: Array, path_direction: Array
) -> Array:
    """The exact derivative of the gradient along `direction`, given how the mode moves along it."""

    def gradient(theta: Array, path: Array) -> Array:
        return marginal(model, chunk._replace(theta=theta), path).gradient

    return jax.jvp(gradient, (chunk.theta, path), (direction, path_direction))[1]


def _pass(body: Any, chunk: Chunk, carry: Any, inputs: Any, reverse: bool = False) -> Any:
    """Loop `body((theta, elements), carry, row, inputs)` over time.

    Its derivative is the loop of the step's derivative, taken before unrolling drops custom derivative rules.
    """

    def run(step: Any, theta: Any, carry: Any, inputs: Any) -> Any:
        def unpacked(constants: Any, carry: Any, now: Any) -> Any:
            return step(constants, carry, *now)

        constants, inputs = (theta, chunk.elements), (chunk.rows, inputs)
        return lane_loop(unpacked, constants, carry, inputs, chunk.lengths, reverse=reverse)

    def with_tangents(constants: Any, carry: Any, row: Any, inputs: Any) -> Any:
        def plain(theta: Array, carry: Any, inputs: Any) -> Any:
            return body((theta, constants[1]), carry, row, inputs)

        values, tangents = jax.jvp(plain, *zip(constants[0], carry, inputs, strict=True))
        return tuple(zip(values, tangents, strict=True))

    @jax.custom_jvp
    def differentiable(theta: Array, carry: Any, inputs: Any) -> Any:
        return run(body, theta, carry, inputs)

    @differentiable.defjvp
    def _(values: Any, tangents: Any) -> Any:
        return tuple(zip(*run(with_tangents, *zip(values, tangents, strict=True)), strict=True))

    return differentiable(chunk.theta, carry, inputs)
