"""One scenario on a fixed grid, as a JAX function that optimisers can differentiate to any order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler import Program
from jaxepi.errors import InputError
from jaxepi.models.compartments import equations
from jaxepi.models.compartments.equations import by_name
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.schedule import Schedule, period_count, schedule
from jaxepi.models.compartments.solver.runge_kutta import error_of, integral_over, step

_ACCEPTED_ERROR = 1e-5
_MOST_STEPS_A_DAY = 64


class Course(NamedTuple):
    states: Array  # [compartment, grid point], from day 0
    counted: dict[str, Array]  # the share that made each observed flow between two grid points
    error: Array  # the largest estimated relative error of a step


def course(model: CompartmentModel, values: Mapping[str, Any], days: int, steps_a_day: int) -> Course:
    """`values` are scalars. Steps are split at the dates of interventions, so these have derivatives too."""
    values = {
        name: (jnp if isinstance(value, Array) else np).full(1, value, float)
        for name, value in values.items()
    }
    plan = schedule(model, values, days, period_count(values), jnp)
    return follow(model, plan, days, steps_a_day)


def follow(model: CompartmentModel, plan: Schedule, days: int, steps_a_day: int) -> Course:
    grid = jnp.arange(days * steps_a_day + 1) / steps_a_day
    times = jnp.concatenate([grid, plan.edges[1:-1, 0]])
    order = jnp.argsort(times, stable=True)
    times, period = times[order], jnp.cumsum(order >= len(grid))[:-1]
    day, length = times[:-1], jnp.diff(times)
    start, current = by_name(model, plan.start), by_name(model, plan.current[..., 0])
    by_period = {
        name: jnp.asarray(value) for name, value in equations.coefficients(model, start, current).items()
    }
    coefficients = {name: value[..., period] for name, value in by_period.items()}

    def advance(state: Array, row: Any) -> tuple[Array, Any]:
        taken = step(model, {name: value[..., row[0]] for name, value in by_period.items()}, state, *row[1:])
        return taken.end, taken

    initial = jnp.asarray(equations.stacked(equations.initial_state(model, start)))[:, 0]
    _, taken = lax.scan(advance, initial, (period, day, length))
    taken = jax.tree.map(lambda steps: jnp.moveaxis(steps, 0, -1), taken)
    in_force = equations.in_force(
        model, start, {name: jnp.asarray(value)[..., period] for name, value in current.items()}
    )

    def counted(name: str) -> Array:
        def rate(state: Array, when: Array) -> Array:
            named = equations.named(model, state, when, in_force)
            return equations.summed(model, sum(part(named) for part in model.observed[name]), when.shape)

        interval = jnp.cumsum(order < len(grid))[:-1] - 1
        return jax.ops.segment_sum(integral_over(rate, taken, day, length), interval, len(grid) - 1)

    errors = equations.stacked(
        error_of(taken, equations.slope(model, taken.end, day + length, coefficients), length)
    )
    small = 1e-2 * jnp.abs(equations.total(model, taken.end, model.infected)) + 1e-150
    return Course(
        jnp.concatenate([initial[:, None], taken.end], axis=1)[:, jnp.argsort(order)[: len(grid)]],
        {name: counted(name) for name in model.observed},
        jnp.max(jnp.nan_to_num(jnp.abs(errors) / (jnp.abs(taken.end) + small[None]), nan=jnp.inf)),
    )


def steps_a_day_for(model: CompartmentModel, scenario: Mapping[str, float], days: int, least: int = 1) -> int:
    """Doubles the steps until none has too large an estimated error."""
    if least > _MOST_STEPS_A_DAY:
        raise InputError(f"The rates are too high to follow in {_MOST_STEPS_A_DAY} steps a day. Lower them.")
    values = {name: np.array([value]) for name, value in scenario.items()}
    plan = schedule(model, values, days, period_count(values))

    def largest_error(start: Any, current: Any, edges: Any) -> Any:
        return follow(model, Schedule(start, current, edges, {}, {}), days, least).error

    error = Program(largest_error)(plan.start, plan.current, plan.edges)
    return least if error <= _ACCEPTED_ERROR else steps_a_day_for(model, scenario, days, 2 * least)
