"""Derivatives of a few outcomes with respect to everything, by running the recorded steps backwards.

This is the exact derivative of the computed solution, with the model's equations differentiated by JAX. The
cost does not grow with the number of parameters, and the sweep for a peak starts at the peak.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import Values
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.integrate import Path, pick
from jaxepi.models.compartments.solver.runge_kutta import transpose_step


class Reading(NamedTuple):
    """Outcomes that are read `length` days into step `position`, and their gradients in the state there."""

    position: Array  # [lane]; -1 is day 0, and the number of steps is the last day
    length: Array
    gradient: Array  # [compartment, outcome, lane]


class Gradients(NamedTuple):
    initial: Array  # [compartment, outcome, lane]
    coefficients: Values  # each [period, outcome, lane]
    period_starts: Array  # [period, outcome, lane]


def pull_back(
    model: CompartmentModel, path: Path, coefficients: Values, edges: Array, reading: Reading
) -> Gradients:
    zero = jnp.zeros_like(reading.gradient[0])
    latest = jnp.max(reading.position).astype(int)

    def read_at(index: Array | int, adjoint: Any) -> Array:
        return jnp.where((reading.position == index)[None, None], reading.gradient, adjoint)

    def undo_period(
        later: tuple[Array, Array], period: Array
    ) -> tuple[tuple[Array, Array], tuple[Values, Any]]:
        current = pick(period, coefficients)
        first, stop = path.period_starts[period], jnp.minimum(path.period_starts[period + 1], latest + 1)

        def undo_step(done: Array, carried: tuple[Array, Values]) -> tuple[Array, Values]:
            index = stop - 1 - done
            state, day, length = jax.tree.map(lambda column: column[index], path.tape)
            length = jnp.where(reading.position == index, reading.length, length)
            return transpose_step(model, current, state, day, length, read_at(index, carried[0]), carried[1])

        adjoint, gradient = lax.fori_loop(
            0, stop - first, undo_step, (later[0], dict.fromkeys(current, zero))
        )
        state = jnp.where(first < stop, path.tape[0][first], later[1])
        # Starting a period later swaps its slope for that of the period before.
        before = equations.slope(model, state, edges[period], pick(jnp.maximum(period - 1, 0), coefficients))
        jumps = zip(adjoint, before, equations.slope(model, state, edges[period], current), strict=True)
        return (adjoint, state), (gradient, sum(row * (old - new)[None] for row, old, new in jumps))

    last = (read_at(path.steps, 0.0), path.state)
    (adjoint, _), (gradients, starts) = lax.scan(undo_period, last, jnp.arange(len(edges) - 1), reverse=True)
    return Gradients(read_at(-1, adjoint), gradients, starts)
