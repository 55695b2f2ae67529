"""Error-controlled integration of many scenarios at once, one to a lane of the last axis.

Parameters are constant within a period, and steps end exactly on the periods' edges. Each lane chooses its
own step lengths, so its result does not depend on its neighbours. A lane that rejects a step, or has
finished, takes one of length zero.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import Values
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.runge_kutta import error_of, step

_FIRST_STEP = 0.1
_LONGEST_STEP = 10.0
_STEP_AT_PEAK = 2.0
_SHORTEST_STEP = 1e-11
# A compartment is held to a relative error until it is this small a part of all the infected.
_SMALL_PART = 1e-2


class Peak(NamedTuple):
    """The step that holds each lane's highest load so far; `position` is -1 for day 0."""

    load: Array
    position: Array
    period: Array
    state: Array
    day: Array
    length: Array
    part: Array  # how far into the step, below 1 where the load turns within it


class Path(NamedTuple):
    state: Array
    day: Array
    length: Array  # of the next step to try; NaN once a lane has broken down
    reached: Array
    steps: Array
    peak: Peak
    lowest: Array  # least share infected so far
    regrew: Array  # the infected rose again from below the floor, where they were not followed closely
    tape: Any  # (state, day, length) of every step, step first
    period_starts: Array  # index of each period's first step, and one more for the end


def pick(period: Array, coefficients: Values) -> Values:
    return {name: values[..., period, :] for name, values in coefficients.items()}


def integrate(
    model: CompartmentModel,
    initial: Array,  # [compartment, lane]
    coefficients: Values,  # each [period, lane]
    edges: Array,  # [period + 1, lane]
    tolerance: Array,
    floor: Array,  # share infected below which errors count as absolute
    *,
    most_steps: int,
    record: bool,
) -> Path:
    zero = jnp.zeros_like(edges[0])
    periods = len(edges) - 1
    infected = equations.total(model, initial, model.infected)
    floor = jnp.maximum(floor * jnp.minimum(1, 1e5 * infected), 1e-150)
    blank = jnp.zeros((most_steps, *zero.shape))

    def cross_period(period: Array, path: Path) -> Path:
        advance = partial(
            _try_step, model, pick(period, coefficients), period, edges[period + 1], tolerance, floor
        )
        path = lax.while_loop(
            lambda path: jnp.any(~path.reached & (path.length > 0)) & (path.steps < most_steps),
            advance,
            path._replace(reached=path.reached & (edges[period + 1] <= edges[period])),
        )
        return path._replace(period_starts=path.period_starts.at[period + 1].set(path.steps))

    start = Path(
        state=initial,
        day=zero,
        length=zero + _FIRST_STEP,
        reached=zero == 0,
        steps=jnp.zeros((), int),
        peak=Peak(equations.total(model, initial, model.peak), zero - 1, zero, initial, zero, zero, zero + 1),
        lowest=jnp.where(infected > 0, infected, jnp.inf),
        regrew=zero != 0,
        tape=(jnp.zeros((most_steps, *initial.shape)), blank, blank) if record else None,
        period_starts=jnp.zeros(periods + 1, int),
    )
    return lax.fori_loop(0, periods, cross_period, start)


def _try_step(
    model: CompartmentModel,
    coefficients: Values,
    period: Array,
    end: Array,
    tolerance: Array,
    floor: Array,
    path: Path,
) -> Path:
    state, day, left = path.state, path.day, jnp.maximum(end - path.day, 0)
    length = jnp.minimum(path.length, left)
    tried = step(model, coefficients, state, day, length)
    moved = tried.end
    last_slope = equations.slope(model, moved, day + length, coefficients)

    infected = jnp.abs(equations.total(model, moved, model.infected))
    small = _SMALL_PART * jnp.maximum(infected, floor)
    errors = error_of(tried, last_slope, length)
    if model.groups:
        squares = ((errors / (jnp.abs(moved) + small)) ** 2).sum(0)
    else:
        squares = reduce(
            jnp.add, ((error / (jnp.abs(y) + small)) ** 2 for error, y in zip(errors, moved, strict=True))
        )
    squared_error = squares * (1 / (len(moved) * tolerance**2))
    # The error to the power -3/16, near the usual -1/5, by square roots, which are far cheaper than a power.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(squared_error))))
    accepted = (root <= 1) & ~path.reached
    arrived = accepted & (path.length >= left)
    growth = jnp.where(root < 10, jnp.clip(0.9 / (root * jnp.sqrt(root)), 0.2, 5), 0.2)
    loads = [
        equations.total(model, values, model.peak) for values in (state, moved, tried.slopes[0], last_slope)
    ]
    load, part = _highest_in_step(loads[0], loads[1], length * loads[2], length * loads[3])
    # The day of a flat peak is far more sensitive than the state is, so the steps shorten on the way to it.
    slowing = (loads[3] > 0) & (loads[2] > loads[3])
    days_to_peak = jnp.where(slowing, length * loads[3] / (loads[2] - loads[3]), jnp.inf)
    # Without infection there is no error to limit the step, yet derivatives still grow.
    longest = jnp.where(infected == 0, 1, jnp.clip(days_to_peak / 6, _STEP_AT_PEAK, _LONGEST_STEP))
    proposed = jnp.minimum(length * growth, longest)
    proposed = jnp.where(proposed > _SHORTEST_STEP, proposed, jnp.nan)
    candidate = Peak(load, path.steps, period, state, day, length, part)
    taken = jnp.where(accepted, length, 0)
    return Path(
        state=_where(accepted, moved, state),
        day=day + taken,
        length=jnp.where(path.reached | arrived, path.length, proposed),
        reached=path.reached | arrived,
        steps=path.steps + 1,
        peak=_where(accepted & (load > path.peak.load), candidate, path.peak),
        lowest=jnp.where(accepted, jnp.minimum(path.lowest, infected), path.lowest),
        regrew=path.regrew | (accepted & (path.lowest < floor) & (infected > 10 * floor)),
        tape=path.tape and jax.tree.map(partial(_write, path.steps), path.tape, (state, day, taken)),
        period_starts=path.period_starts,
    )


def _highest_in_step(first: Array, last: Array, first_rise: Array, last_rise: Array) -> tuple[Array, Array]:
    """The top of the cubic through both ends where the load turns, else the step's end."""
    turns = (first_rise > 0) & (last_rise < 0)
    part = jnp.where(turns, first_rise / (first_rise - last_rise), 1)
    change = last - first
    bend = (1 - part) * (first_rise - change) - part * (last_rise - change)
    return jnp.where(turns, first + part * (change + (1 - part) * bend), last), part


def _where(chosen: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(chosen, b.shape), a, b), new, old)


def _write(index: Array, column: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(column, row, index, 0)
