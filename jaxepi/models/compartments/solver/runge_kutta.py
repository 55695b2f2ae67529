"""One step of Dormand and Prince's fifth-order method, and its transpose. States are [compartment, lane].

The stages are a loop, with slopes written a row at a time. Given them unrolled, XLA computes the whole step
afresh for every array that depends on it: twenty times the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import Values
from jaxepi.models.compartments.model import CompartmentModel

_STAGES = 6
# Row i mixes the slopes into the state of stage i + 1; the last row gives the step's end.
_WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_FIFTH_LESS_FOURTH = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class Step(NamedTuple):
    end: Array
    states: Array  # [stage, compartment, lane]
    slopes: Array


def step(model: CompartmentModel, coefficients: Values, state: Array, day: Array, length: Array) -> Step:
    def stage(index: Array, so_far: Step) -> Step:
        rows = equations.slope(model, so_far.end, day + jnp.asarray(_NODES)[index] * length, coefficients)
        slopes = _write_rows(so_far.slopes, index, rows)
        moved = state + length[None] * _mix(jnp.asarray(_WEIGHTS)[index], slopes)
        return Step(moved, lax.dynamic_update_index_in_dim(so_far.states, so_far.end, index, 0), slopes)

    blank = jnp.zeros((_STAGES, *state.shape))
    return lax.fori_loop(0, _STAGES, stage, Step(state, blank, blank))


def error_of(taken: Step, last_slope: Sequence[Array], length: Array) -> Any:
    """The estimated error in each compartment, given the slope at the step's end."""
    *weights, last = _FIFTH_LESS_FOURTH
    if isinstance(last_slope, Array):
        return length * (_mix(weights, taken.slopes) + last * last_slope)
    return [length * (_mix(weights, taken.slopes[:, row]) + last * k) for row, k in enumerate(last_slope)]


def integral_over(rate: Callable[[Array, Array], Array], taken: Step, day: Array, length: Array) -> Array:
    """The integral of `rate(state, day)` over the step, to the method's own order."""
    return length * _mix(
        _WEIGHTS[-1], jax.vmap(rate)(taken.states, day[None] + _NODES[:, None] * length[None])
    )


def transpose_step(
    model: CompartmentModel,
    coefficients: Values,
    state: Array,
    day: Array,
    length: Array,
    by_end: Array,  # [compartment, outcome, lane]
    by_coefficients: Values,  # each [outcome, lane]
) -> tuple[Array, Values]:
    """Gradients in the step's first state, and `by_coefficients` with this step's part added."""
    states = step(model, coefficients, state, day, length).states
    # Row i mixes the gradients in the stages' states into the gradient in the slope of stage i - 1.
    transposed = jnp.asarray(np.pad(_WEIGHTS.T, ((1, 0), (1, 0))))

    def stage(done: Array, carried: tuple[Array, Array, Values]) -> tuple[Array, Array, Values]:
        by_slope, by_states, totals = carried
        index = _STAGES - 1 - done
        when = day + jnp.asarray(_NODES)[index] * length
        _, pull = jax.vjp(
            lambda rows, values: equations.slope(model, rows, when, values), list(states[index]), coefficients
        )
        rows, parts = jax.vmap(pull)(list(by_slope))
        by_states = _write_rows(by_states, index, rows)
        by_slope = length[None, None] * _mix(transposed[index][1:], by_states[1:])
        return by_slope, by_states, jax.tree.map(jnp.add, totals, parts)

    by_states = lax.dynamic_update_index_in_dim(jnp.zeros((_STAGES + 1, *by_end.shape)), by_end, _STAGES, 0)
    last = (length[None, None] * _WEIGHTS[-1, -1] * by_end, by_states, by_coefficients)
    _, by_states, by_coefficients = lax.fori_loop(0, _STAGES, stage, last)
    return sum(by_states[1:], by_states[0]), by_coefficients


def _mix(weights: Any, terms: Array) -> Array:
    first, *rest = (weights[index] * terms[index] for index in range(len(terms)))
    return sum(rest, first)


def _write_rows(stages: Array, index: Array, rows: Sequence[Array]) -> Array:
    if isinstance(rows, Array):
        return lax.dynamic_update_index_in_dim(stages, rows, index, 0)
    for row, values in enumerate(rows):
        corner: list[Any] = [index, row, *[0] * values.ndim]
        stages = lax.dynamic_update_slice(stages, values[None, None], corner, allow_negative_indices=False)
    return stages


def classical_step(slope: Callable[[Any, Any], Any], state: Any, day: Any, length: Any) -> Any:
    """Of fourth order and with no estimate of its error, on NumPy's arrays or JAX's."""
    slopes = [slope(state, day)]
    for part in (length / 2, length / 2, length):
        slopes.append(slope(state + part * slopes[-1], day + part))
    return state + length / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
