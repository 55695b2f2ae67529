"""A compartment model whose parameters follow random walks, as a state-space model of reported counts.

A step is a day of the equations, by the classical Runge-Kutta method. A flow that it counts passes through
the stages of a delay, and is then reported as a negative binomial count. The effects are the drifting
parameters, on the scale of a logarithm, or of a logit where they have an upper limit. The infected are
carried as logarithms, in which the equations are nearly linear, so that the search for the mode can take long
steps.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.laplace import StateSpaceModel, densities
from jaxepi.models.compartments import equations
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.runge_kutta import classical_step

# Weak normal priors (mean, SD), which decide only where a place has few counts.
NOISE_PRIORS = {"log_dispersion": (math.log(0.05), 2.0), "log_clustering": (math.log(0.3), 2.0)}
SIGMA_PRIOR = (math.log(0.05), 0.7)
_FIRST_SD, _SEED_SD, _ESTIMATED_SD = 1.0, 2.0, 1.0
_FEWEST_PEOPLE = 1e-9  # Added before a logarithm.
_BACKGROUND = 0.01  # Reports a day that come from elsewhere.


class State(NamedTuple):
    shares: Any  # Of each compartment; for the infected, the log of their number.
    walks: Any
    waiting: Any  # The log of the number in each stage of the delay.
    log_reports: Any


@dataclass(frozen=True)
class Drifting:
    model: CompartmentModel
    drift: tuple[str, ...]
    estimate: tuple[str, ...]
    series: str
    stages: int  # Of the delay.
    steps_a_day: int

    def outward(self, name: str, free: Any, xp: Any = jnp) -> Any:
        low, high = self.model.limits[name]
        if math.isinf(low):
            return free
        return low + (xp.exp(free) if math.isinf(high) else (high - low) / (1 + xp.exp(-free)))

    def inward(self, name: str, value: Any) -> Any:
        low, high = self.model.limits[name]
        return value if math.isinf(low) else np.log((value - low) / (1 if math.isinf(high) else high - value))

    def shares(self, carried: Any, population: Any, xp: Any = jnp) -> list[Any]:
        pairs = zip(self.model.compartments, carried, strict=True)
        return [xp.exp(value) / population if name in self.model.infected else value for name, value in pairs]

    def start(self, params: Any) -> dict[str, Any]:
        """The model's values on its first day."""
        values = {name: params[f"given {name}"] for name in self.model.defaults if name != "capacity"}
        return values | {name: self.outward(name, params[f"free {name}"]) for name in self.estimate}

    def _carried(self, shares: Any, population: Any) -> tuple[Any, ...]:
        pairs = zip(self.model.compartments, shares, strict=True)
        return tuple(
            jnp.log(value * population + _FEWEST_PEOPLE) if name in self.model.infected else value
            for name, value in pairs
        )

    def initial_state(self, params: Any, _: Any) -> State:
        """The model's own, with the infected scaled to the number that is fitted."""
        model, start = self.model, self.start(params)
        shares = equations.initial_state(model, start)
        infected, seeded = (
            equations.total(model, shares, model.infected),
            jnp.exp(params["log_infected"]) / start["population"],
        )
        shares = [
            share * seeded / infected if name in model.infected else share
            for name, share in zip(model.compartments, shares, strict=True)
        ]
        shares[0] = shares[0] + infected - seeded
        return State(
            self._carried(shares, start["population"]),
            (0.0,) * len(self.drift),
            (math.log(_FEWEST_PEOPLE),) * self.stages,
            0.0,
        )

    def step(self, params: Any, state: State, effect: Any, row: Any) -> tuple[State, Any]:
        start, is_first = self.start(params), row["step"] == 0
        nll: Any = 0.0
        for name, walk, before in zip(self.drift, effect, state.walks, strict=True):
            sd = jnp.where(is_first, _FIRST_SD, jnp.exp(params[f"log_sigma_{name}"]))
            nll += densities.normal(walk, jnp.where(is_first, params[f"usual {name}"], before), sd)
        current = start | {
            name: self.outward(name, walk) for name, walk in zip(self.drift, effect, strict=True)
        }
        population, values = start["population"], equations.in_force(self.model, start, current)
        shares, counted = self._one_day(self.shares(state.shares, population), row["day"], values)

        passing, waiting = population * counted + _FEWEST_PEOPLE, []
        for stage, before in enumerate(state.waiting):
            stay = params[f"stay {stage}"]
            passing = (jnp.exp(before) + passing) / (1 + stay)
            waiting.append(jnp.log(passing * stay + _FEWEST_PEOPLE))
        reports = passing + _BACKGROUND
        size = 1 / (
            jnp.exp(params["log_dispersion"]) / row["days"]
            + jnp.exp(params["log_clustering"]) / row["usual"]
            + row["doubt"]
        )
        nll += densities.if_observed(
            row["count"], lambda count: densities.negative_binomial(count, reports * row["exposure"], size)
        )
        return State(self._carried(shares, population), tuple(effect), tuple(waiting), jnp.log(reports)), nll

    def _one_day(self, shares: list[Any], day: Any, values: dict[str, Any]) -> tuple[list[Any], Any]:
        def slope(state: Any, when: Any) -> Any:
            named = equations.named(self.model, list(state[:-1]), when, values)
            net = equations.net_flows(self.model.flows, named)
            return jnp.stack(
                [
                    *(net[name] for name in self.model.compartments),
                    sum(part(named) for part in self.model.observed[self.series]),
                ]
            )

        state, length = jnp.stack([*shares, 0.0]), 1 / self.steps_a_day
        for when in day + length * np.arange(self.steps_a_day):
            state = classical_step(slope, state, when, length)
        return list(state[:-1]), state[-1]

    def prior(self, params: Any, first_row: Any) -> Any:
        priors: dict[str, Any] = NOISE_PRIORS | {f"log_sigma_{name}": SIGMA_PRIOR for name in self.drift}
        priors |= {f"free {name}": (params[f"usual {name}"], _ESTIMATED_SD) for name in self.estimate}
        priors["log_infected"] = (params["usual infected"], _SEED_SD)
        return sum(
            densities.normal(params[name], mean, sd * first_row["prior_width"])
            for name, (mean, sd) in priors.items()
        )


@lru_cache(maxsize=16)
def state_space(drifting: Drifting) -> StateSpaceModel:
    return StateSpaceModel(
        drifting.step, drifting.initial_state, effect=(0.0,) * len(drifting.drift), prior=drifting.prior
    )
