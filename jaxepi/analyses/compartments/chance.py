"""Stochastic runs of a compartment model: as tables, and as a simulator for `abc_smc`."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi.analyses.compartments.scenarios import (
    Scenario,
    as_batch,
    changed,
    check,
    chosen_model,
    known_name,
)
from jaxepi.batch import map_chunks
from jaxepi.compiler import Program, by_device, in_lanes
from jaxepi.entries import as_whole
from jaxepi.errors import InputError
from jaxepi.models.compartments import equations, stochastic
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.schedule import Schedule, period_count, schedule
from jaxepi.models.compartments.solver.outcomes import PER_MILLION
from jaxepi.models.regional.draws import LARGEST_COUNT

_MOST_BAND_VALUES = 20_000_000
_MAJOR_SHARE = 0.1  # Of those whom the equations infect. A run that ends with fewer never took off.


def run_tables(
    model: CompartmentModel, values: Scenario, daily: np.ndarray, runs: int, level: float, seed: int
) -> dict[str, pd.DataFrame]:
    """`daily` is the equations' solution, [compartment and then Rt, day]."""
    days, population, lanes = daily.shape[1] - 1, values["population"], by_device(cpu=128, gpu=16_384)
    plan = _plan(model, values, days)
    steps = stochastic.steps_a_day_at_random(model, plan, daily[:-1])
    seeds = np.random.default_rng([2, seed]).integers(2**32, size=(runs, 2), dtype=np.uint32).T
    kept = max(_MOST_BAND_VALUES // (len(model.kinds) * (days + 1)), lanes)
    chunks = [(first < kept, seeds[:, first : first + lanes]) for first in range(0, runs, lanes)]
    outcomes, paths = zip(
        *map_chunks(partial(_summarised, model, plan, days, steps, lanes), chunks), strict=True
    )
    table = pd.concat(outcomes, ignore_index=True)

    state = daily[:-1, :-1]
    in_force = equations.in_force(
        model,
        *(
            equations.by_name(model, each)
            for each in (
                plan.start,
                plan.current[:, np.searchsorted(plan.edges[1:-1, 0], np.arange(days), "right"), 0],
            )
        ),
    )
    named = equations.named(model, state, np.arange(days), in_force)
    expected = (
        population * equations.summed(model, sum(rate(named) for *_, rate in model.infections), (days,)).sum()
    )
    table["died_out_early"] = table["ended"] & (
        table["infections"] < max(_MAJOR_SHARE * expected, population**0.5)
    )
    share, quantiles = table["died_out_early"].mean(), [(1 - level) / 2, 0.5, (1 + level) / 2]
    extinction = {
        "runs": runs,
        "died_out_early": share,
        "died_out_early_se": np.sqrt(share * (1 - share) / runs),
        "ended": table["ended"].mean(),
    }
    series = {name: np.concatenate([path[name] for path in paths if path], axis=1) for name in paths[0]}
    bands = [
        pd.DataFrame(
            {"series": name, "day": np.arange(days + 1), "mean": people.mean(axis=1)}
            | dict(zip(("lower", "median", "upper"), np.quantile(people, quantiles, axis=1), strict=True))
        )
        for name, people in series.items()
    ]
    table.insert(0, "run", np.arange(1, runs + 1))
    return {"runs": table, "run_bands": pd.concat(bands), "extinction": pd.DataFrame([extinction])}


def _plan(model: CompartmentModel, values: Scenario, days: int) -> Schedule:
    batch = as_batch(values, {})
    plan = schedule(model, batch, days, period_count(batch))
    start = equations.by_name(model, plan.start)
    if values["population"] > LARGEST_COUNT / 2:
        raise InputError(f"Stochastic runs take up to {LARGEST_COUNT // 2:,} people. Lower `population`.")
    share = equations.total(model, equations.initial_state(model, start), model.infected)[0]
    if share > 0 and not equations.total(model, stochastic.first_people(model, start), model.infected)[0]:
        raise InputError(
            f"{share * values['population']:.2g} people are infected on day 0, which rounds to nobody. Raise "
            f"their share, or `population`."
        )
    return plan


@lru_cache(maxsize=16)
def _program(model: CompartmentModel, days: int) -> Program:
    return Program(partial(stochastic.simulate, model, days))


def _summarised(
    model: CompartmentModel, plan: Schedule, days: int, steps: int, lanes: int, chunk: Any
) -> Any:
    with_paths, seeds = chunk
    found = in_lanes(partial(_program(model, days), *plan[:3], np.int32(steps)), lanes, seeds)
    people, start = np.moveaxis(found.people, 1, 0), equations.by_name(model, plan.start)
    load = PER_MILLION * equations.total(model, people, model.peak) / start["population"]
    with np.errstate(invalid="ignore"):
        outcomes = [
            *equations.final_outcomes(model, people[:, -1] / start["population"], start),
            load.max(axis=0),
            load.argmax(axis=0),
        ]
    table = pd.DataFrame(dict(zip(model.outcome_names, outcomes, strict=True)))
    table = table.assign(
        infections=found.infections.sum(axis=0),
        ended=equations.total(model, people[:, -1], model.infected) == 0,
    )
    paths = equations.kind_totals(model, people) | {model.load_name: load}
    return table, paths if with_paths else {}


def simulator(
    model: Any,
    days: int,
    *,
    set: Mapping[str, Any] | None = None,
    interventions: Any = None,
    steps_a_day: int | None = None,
) -> Callable[[Any, Mapping[str, Any]], dict[str, jax.Array]]:
    """`simulate(key, params)` for `abc_smc.fit`: one stochastic run of a compartment model, in whole people.

    `params` replace any of its values. The run has days 1 to `days` of each observed flow and each
    compartment. `steps_a_day` suits the model's own values by default: raise it if the priors allow much
    higher rates.
    """
    model, days = chosen_model(model), as_whole("days", days, 1, 36_525)
    values = changed(model, model.defaults, set, interventions)
    check(model, values)
    plan = _plan(model, values, days)
    first = equations.stacked(equations.initial_state(model, equations.by_name(model, plan.start)))
    steps = (
        as_whole("steps_a_day", steps_a_day, 1, 256)
        if steps_a_day
        else stochastic.steps_a_day_at_random(model, plan, first)
    )

    def simulate(key: Any, params: Mapping[str, Any]) -> dict[str, jax.Array]:
        drawn = {known_name(name, values): jnp.reshape(value, 1) for name, value in params.items()}
        batch: dict[str, Any] = {**as_batch(values, {}), **drawn}
        run = stochastic.simulate(
            model,
            days,
            *schedule(model, batch, days, period_count(batch), jnp)[:3],
            steps,
            jax.random.bits(key, (2, 1), jnp.uint32),
        )
        people = jnp.moveaxis(run.people[1:, :, 0], 1, 0)
        return equations.kind_totals(model, people) | {
            name: count[:, 0] for name, count in run.counted.items()
        }

    return simulate
