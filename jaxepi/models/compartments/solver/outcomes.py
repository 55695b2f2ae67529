"""The kernel for a batch of scenarios: outcomes, the peak between steps, and all their derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import Values, by_name
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.adjoint import Gradients, Reading, pull_back
from jaxepi.models.compartments.solver.integrate import Path, Peak, integrate
from jaxepi.models.compartments.solver.runge_kutta import step

PER_MILLION = 1e6
_NEWTON_STEPS = 4


class Solved(NamedTuple):
    """Lanes are on the last axis. Parameters are in the order of `model.defaults`."""

    outcomes: Any  # [outcome, lane]
    reached: Any  # the last day, within the steps allowed
    broken: Any  # no step was short enough
    regrew: Any
    negative: Any  # a compartment ended below zero
    by_start: Any = None  # [outcome, parameter, lane]
    by_current: Any = None  # [outcome, parameter, period, lane]
    by_edge: Any = None  # [outcome, period, lane], for the day on which each period starts
    tape: Any = None


def solve(
    model: CompartmentModel,
    start: Array,  # [parameter, lane]
    current: Array,  # [parameter, period, lane]
    edges: Array,  # [period + 1, lane]
    tolerance: Array,
    floor: Array,
    *,
    most_steps: int,
    derivatives: bool,
    tape: bool,
) -> Solved:
    def set_up(start: Array, current: Array) -> tuple[Array, Values]:
        coefficients = equations.coefficients(model, by_name(model, start[:, None]), by_name(model, current))
        return equations.stacked(equations.initial_state(model, by_name(model, start))), coefficients

    (initial, coefficients), pull_set_up = jax.vjp(set_up, start, current)
    record = derivatives or tape
    path = integrate(
        model, initial, coefficients, edges, tolerance, floor, most_steps=most_steps, record=record
    )
    in_period = jnp.arange(len(edges) - 1)[:, None] == path.peak.period[None]
    at_peak = {name: jnp.sum(jnp.where(in_period, values, 0), -2) for name, values in coefficients.items()}
    peak_length, peak_state = _locate_peak(model, path.peak, at_peak)
    peak_day = path.peak.day + peak_length
    peak = [PER_MILLION * equations.total(model, peak_state, model.peak), peak_day]
    final, pull_final = jax.vjp(partial(_final_outcomes, model), path.state, start)
    negative = jnp.min(path.state, axis=0) < -1e-6
    outcomes = jnp.concatenate([final, jnp.stack(peak)])
    solved = Solved(outcomes, path.reached, ~(path.length > 0), path.regrew, negative)
    if tape:
        solved = solved._replace(tape=(*path.tape[:2], path.period_starts))
    if not derivatives:
        return solved

    peak_gradient, direct, with_edge = _peak_gradients(model, path.peak, peak_state, peak_day, at_peak)
    read = [
        i
        for i, name in enumerate(model.compartments)
        if any(name in f.names for f in model.outcomes.values())
    ]
    gradients = _sweep_back(
        model, path, coefficients, edges, read, Reading(path.peak.position, peak_length, peak_gradient)
    )

    # The last day's outcomes follow by the chain rule from the few compartments that they read.
    units = jnp.broadcast_to(jnp.eye(len(final))[..., None], (len(final), *final.shape))
    by_state, by_start = jax.vmap(pull_final)(units)

    def for_outcomes(rows: Array, extra: Any = 0.0) -> Array:
        mixed = jnp.zeros((len(final), *rows.shape[1:]))
        for row, compartment in enumerate(read):
            mixed += (
                by_state[:, compartment].reshape(len(final), *[1] * (rows.ndim - 2), -1) * rows[row][None]
            )
        return jnp.concatenate([mixed, rows[-2:] + extra])

    by_coefficient = {
        name: for_outcomes(rows, jnp.where(in_period[None], direct[name][:, None], 0))
        for name, rows in gradients.coefficients.items()
    }
    through_start, by_current = jax.vmap(pull_set_up)((for_outcomes(gradients.initial), by_coefficient))
    ends_on_peak = jnp.arange(len(edges) - 1)[:, None] == path.peak.period[None] + 1
    return solved._replace(
        by_start=through_start + jnp.pad(by_start, ((0, 2), (0, 0), (0, 0))),
        by_current=by_current,
        by_edge=for_outcomes(gradients.period_starts, jnp.where(ends_on_peak[None], with_edge[:, None], 0)),
    )


def _final_outcomes(model: CompartmentModel, state: Array, start: Array) -> Array:
    return jnp.stack(equations.final_outcomes(model, state, by_name(model, start)))


def _rise(model: CompartmentModel, state: Array, day: Array, coefficients: Values) -> Array:
    return equations.total(model, equations.slope(model, state, day, coefficients), model.peak)


def _rise_and_bend(
    model: CompartmentModel, state: Array, day: Array, coefficients: Values
) -> tuple[Array, Array]:
    """The first two derivatives of the load in time."""
    motion = (equations.stacked(equations.slope(model, state, day, coefficients)), jnp.ones_like(day))
    return jax.jvp(partial(_rise, model, coefficients=coefficients), (state, day), motion)


def _locate_peak(model: CompartmentModel, peak: Peak, coefficients: Values) -> tuple[Array, Array]:
    """Newton's method for the length of step after which the load stops rising; also the state there."""

    def improve(_: int, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = found[0]
        state = step(model, coefficients, peak.state, peak.day, length).end
        rise, bend = _rise_and_bend(model, state, peak.day + length, coefficients)
        better = jnp.clip(length - rise / bend, 0, peak.length)
        return jnp.where((peak.part < 1) & (bend < 0), better, length), length, state

    guess = peak.part * peak.length
    return lax.fori_loop(0, _NEWTON_STEPS, improve, (guess, guess, peak.state))[1:]


def _peak_gradients(
    model: CompartmentModel, peak: Peak, state: Array, day: Array, coefficients: Values
) -> tuple[Array, Values, Array]:
    """Gradients of (peak, peak day) in the state and coefficients there, and in any edge that it sits on.

    Where the load turns, its rise is zero, and the day moves so as to keep it zero.
    """
    rise, bend = _rise_and_bend(model, state, day, coefficients)
    turns = (peak.part < 1) & (bend < 0)
    by_state, _, direct = jax.vjp(partial(_rise, model), state, day, coefficients)[1](
        jnp.where(turns, -1 / bend, 0)
    )
    zero = jnp.zeros_like(bend)
    weights = jnp.stack([zero + PER_MILLION * (name in model.peak) for name in model.compartments])
    on_edge = ~turns & (peak.position >= 0)
    return (
        jnp.stack([weights, by_state], axis=1),
        {name: jnp.stack([zero, gradient]) for name, gradient in direct.items()},
        jnp.stack([jnp.where(on_edge, PER_MILLION * rise, 0), zero + on_edge]),
    )


def _sweep_back(
    model: CompartmentModel, path: Path, coefficients: Values, edges: Array, read: list[int], peak: Reading
) -> Gradients:
    """Gradients, row first, of the last day's compartments in `read`, and in the last two rows of the peak.

    Rows go back in pairs, so that one compiled loop serves them all.
    """
    zero = jnp.zeros_like(peak.length)
    readings = []
    for pair in zip(read[::2], [*read[1::2], -1], strict=False):
        units = jnp.arange(len(path.state))[:, None, None] == jnp.array(pair)[None, :, None]
        readings.append(Reading(zero + path.steps, zero, units + zero[None, None]))
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *readings, peak)
    gradients = lax.map(partial(pull_back, model, path, coefficients, edges), stacked)
    return jax.tree.map(lambda rows: jnp.moveaxis(rows, 2, 1).reshape(-1, *rows.shape[1::2]), gradients)
