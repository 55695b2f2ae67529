"""The least effort, week by week, that keeps the load under a ceiling: an augmented Lagrangian with L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from jaxepi.batch import Program
from jaxepi.models.compartments import CompartmentModel
from jaxepi.models.deterministic.fixed_steps import course
from jaxepi.models.deterministic.outcomes import PER_MILLION

_PENALTIES = (3.0, 10.0, 30.0, 100.0, 100.0, 300.0)
_MOST_ITERATIONS = 300


class Control(NamedTuple):
    """A scenario in which each of `settings`, lasting `lengths` days, lies between `present` and `furthest`."""

    model: CompartmentModel
    scenario: dict[str, float]
    settings: list[str]
    lengths: NDArray[np.float64]
    present: float
    furthest: float
    days: int
    steps_a_day: int

    def values_of(self, efforts: Any) -> Any:
        return self.present + (self.furthest - self.present) * efforts


def excess_over(control: Control, outcome: str, target: float, sign: int) -> Callable[[Array], Array]:
    """By how much efforts miss the target, relatively. A peak is missed at every point that lies above it."""
    model = control.model

    def excess(efforts: Array) -> Array:
        values = control.scenario | dict(zip(control.settings, control.values_of(efforts), strict=True))
        states = course(model, values, control.days, control.steps_a_day).states
        if outcome == model.peak_outcome:
            return PER_MILLION * model.total(states, model.peak) / target - 1
        last = dict(zip(model.compartments, states[:, -1:], strict=True))
        reached = model.outcomes[outcome](model.with_constants(control.scenario) | last)
        # One constraint has to weigh as much as the many points of a peak.
        return 10 * sign * (reached - target) / (abs(target) or 1)

    return excess


def least_effort(control: Control, outcome: str, target: float, sign: int, guess: NDArray[np.float64]) -> Any:
    """Efforts from 0 to 1 that meet the target with the least sum over the days.

    An effort is the squared sine of a free angle, which lets it settle exactly on either bound.
    """
    program = Program(minimiser(excess_over(control, outcome, target, sign), control.lengths))
    angles = np.arcsin(np.sqrt(np.clip(guess, 0.01, 0.99)))
    multipliers = np.zeros(
        control.days * control.steps_a_day + 1 if outcome == control.model.peak_outcome else 1
    )
    for penalty in _PENALTIES:
        angles, multipliers = program(angles, multipliers, np.float64(penalty))
    return np.sin(np.asarray(angles)) ** 2


def minimiser(
    excess: Callable[[Array], Array], lengths: NDArray[np.float64]
) -> Callable[..., tuple[Array, Array]]:
    """One round: new angles and multipliers from the old ones and the penalty."""
    solver = optax.lbfgs(memory_size=30)

    def one_round(angles: Array, multipliers: Array, penalty: Array) -> tuple[Array, Array]:
        def pressure(angles: Array) -> Array:
            return jnp.maximum(multipliers + penalty * excess(jnp.sin(angles) ** 2), 0)

        def cost(angles: Array) -> Array:
            return jnp.sum(lengths * jnp.sin(angles) ** 2) + jnp.sum(pressure(angles) ** 2) / (2 * penalty)

        def improve(carried: tuple[Array, Any]) -> tuple[Array, Any]:
            angles, state = carried
            value, gradient = optax.value_and_grad_from_state(cost)(angles, state=state)
            change, state = solver.update(gradient, state, angles, value=value, grad=gradient, value_fn=cost)
            return angles + change, state

        def unfinished(carried: tuple[Array, Any]) -> Array:
            count, gradient = (optax.tree_utils.tree_get(carried[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < _MOST_ITERATIONS) & (jnp.max(jnp.abs(gradient)) > 1e-3))

        angles, _ = jax.lax.while_loop(unfinished, improve, (angles, solver.init(angles)))
        return angles, pressure(angles)

    return one_round
