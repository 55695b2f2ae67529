"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.outcomes import by_name
from jaxepi.models.compartments.solver.runge_kutta import step


def advance(
    model: CompartmentModel, start: Array, current: Array, state: Array, day: Array, length: Array
) -> tuple[Array, Array]:
    """The state one step of `length` days on, and the next-generation matrix there. Lanes are last."""
    coefficients = equations.coefficients(model, by_name(model, start), by_name(model, current))
    state, day = step(model, coefficients, state, day, length).end, day + length
    living = {"N": equations.named(model, state, day, coefficients)["N"]}
    other_flows = [flow for flow in model.flows if flow not in model.infections]
    entries = [name for name in model.infected if any(name == target for _, target, _ in model.infections)]
    zero = jnp.zeros_like(day)

    def among_infected(infected: Array) -> tuple[Array, Array]:
        rows = dict(zip(model.compartments, state, strict=True)) | dict(
            zip(model.infected, infected, strict=True)
        )
        values = equations.named(model, list(rows.values()), day, coefficients, held=living)
        new, moved = equations.net_flows(model.infections, values), equations.net_flows(other_flows, values)
        leaving = [zero - moved.get(name, 0) for name in model.infected]
        return jnp.stack([new[name] + zero for name in entries]), jnp.stack(leaving)

    size = len(model.infected)
    units = jnp.eye(size)[..., None] + zero[None, None]
    new, leaving = jax.vmap(lambda unit: jax.jvp(among_infected, (0 * unit,), (unit,))[1], out_axes=1)(units)
    stays = _solve(leaving, units[:, np.array([model.infected.index(name) for name in entries])])
    return state, jnp.sum(new[:, :, None] * stays[None], axis=1)


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination in every lane. Rates of leaving form an M-matrix, which needs no pivoting."""
    size = len(matrix)

    def eliminate(column: Array, rows: Array) -> Array:
        pivot = (rows[column] / rows[column, column][None])[None]
        return jnp.where(
            (jnp.arange(size) == column)[:, None, None], pivot, rows - rows[:, column, None] * pivot
        )

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


def spectral_radius(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each [row, column, lane] matrix; NaN where the infected never leave."""
    finite = np.isfinite(matrices).all(axis=(0, 1))
    if len(matrices) == 1:
        return np.where(finite, matrices[0, 0], np.nan)
    eigenvalues = np.linalg.eigvals(np.moveaxis(np.where(finite, matrices, 0), -1, 0))
    return np.where(finite, np.abs(eigenvalues).max(axis=-1), np.nan)


def all_susceptible(model: CompartmentModel, start: NDArray[np.float64]) -> Any:
    """The starting population with only its susceptible compartments, scaled to fill it."""
    state = np.array(equations.initial_state(model, by_name(model, start)))
    state[[name not in model.susceptible for name in model.compartments]] = 0
    return state / state.sum(axis=0)
