"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import Values, by_name
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.runge_kutta import step


def advance(
    model: CompartmentModel, start: Array, current: Array, state: Array, day: Array, length: Array
) -> tuple[Array, Array]:
    """The state one step of `length` days on, and the next-generation matrix there. Lanes are last."""
    coefficients = equations.coefficients(model, by_name(model, start), by_name(model, current))
    state, day = step(model, coefficients, state, day, length).end, day + length
    return state, _in_every_lane(model, coefficients, state, day)


def linearised(
    model: CompartmentModel, coefficients: Values, state: Array, day: Array
) -> tuple[Array, Array]:
    """New infections, and the rates of leaving, for one more infected person: [compartment, compartment,
    lane].

    Each counts as if the only one, among as many people as there are: divisors, such as S + I + R, stay as
    they are.
    """
    actual = equations.named(model, state, day, coefficients)
    other_flows = [flow for flow in model.flows if flow not in model.infections]

    def among_infected(infected: Array) -> tuple[Array, ...]:
        values = actual | dict(
            zip(model.infected, infected.reshape(-1, *jnp.shape(actual[model.kinds[0]])), strict=True)
        )
        for name, formula in equations.moving_values(model).items():
            values[name] = formula.at_the_margin(values, actual)
        nets = (
            equations.net_flows(
                [(a, b, partial(rate.at_the_margin, actual=actual)) for a, b, rate in flows], values
            )
            for flows in (model.infections, other_flows)
        )
        return tuple(
            jnp.asarray(
                equations.stacked(
                    equations.as_state(model, [net.get(name, 0.0) for name in model.infected], day.shape)
                )
            )
            for net in nets
        )

    units = jnp.eye(len(_rows(model)))[..., None] + jnp.zeros_like(day)[None, None]
    new, moved = jax.vmap(lambda unit: jax.jvp(among_infected, (0 * unit,), (unit,))[1], out_axes=1)(units)
    return new, -moved


def _rows(model: CompartmentModel) -> NDArray[np.bool_]:
    """For each infected compartment, whether new infections enter it."""
    return np.repeat(
        [any(name == target for _, target, _ in model.infections) for name in model.infected],
        len(model.groups) or 1,
    )


def _in_every_lane(model: CompartmentModel, coefficients: Values, state: Array, day: Array) -> Array:
    (new, leaving), entries = linearised(model, coefficients, state, day), np.flatnonzero(_rows(model))
    stays = _solve(leaving, jnp.zeros_like(day)[None, None] + np.eye(len(leaving))[:, entries, None])
    return jnp.sum(new[entries, :, None] * stays[None], axis=1)


def next_generation(
    model: CompartmentModel, new: NDArray[np.float64], leaving: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The matrix from `linearised`, by LAPACK, for models of any size."""
    new, leaving = (np.moveaxis(each, -1, 0) for each in (new, leaving))
    is_singular = ~np.isfinite(np.linalg.slogdet(np.nan_to_num(leaving))[1])[:, None, None]
    stays = np.linalg.inv(np.where(is_singular, np.eye(leaving.shape[1]), leaving))
    return np.moveaxis(np.where(is_singular, np.nan, new[:, _rows(model)] @ stays[:, :, _rows(model)]), 0, -1)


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
    """The starting population, with everyone back where they were before any infection or vaccination."""
    kinds = equations.by_kind(model, equations.initial_state(model, by_name(model, start)))
    back = [sum(kinds[kind] for kind in kinds if model.origins[kind] == name) for name in model.kinds]
    return equations.stacked(equations.as_state(model, back, start.shape[1:]))
