"""The six-hourly binomial model of S, E1, E2, I, Ia and R in each region.

Arrays carry many runs on their last axis, where the processor's vector instructions reach them. A run depends
only on its own seed and parameters, and gives the same days whether it is made in one call or in several.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.models.regional.draws import Dice, binomial, poisson
from jaxepi.models.regional.hospital import Beds, Queue, Stays, empty_queue, pass_day, pass_day_in_hospital
from jaxepi.models.regional.movement import move

STEPS_PER_DAY = 4
# Up to here mixing is written out, since a call to a matrix library breaks up XLA's compiled loop.
_FEW_REGIONS = 24


class Disease(NamedTuple):
    latent_days: float = 3.0
    presymptomatic_days: float = 2.0
    infectious_days: float = 5.0
    asymptomatic_share: float = 0.4
    presymptomatic_infectiousness: float = 1.25
    asymptomatic_infectiousness: float = 0.1

    @property
    def infectious_exposure(self) -> float:
        """R / beta: the days of full infectiousness that one infection is worth."""
        symptomatic = self.presymptomatic_infectiousness * self.presymptomatic_days + self.infectious_days
        asymptomatic = self.asymptomatic_infectiousness * self.infectious_days
        return (1 - self.asymptomatic_share) * symptomatic + self.asymptomatic_share * asymptomatic


class Setting(NamedTuple):
    """All that the runs share. At most one of `flows` and `mixing` is given; `stays` None skips the beds."""

    population: Any  # [region]
    disease: Disease
    period: Any  # [day], the row of Parameters.r
    imports: Any  # [day, region], as reported
    tests: Any  # [day], the seven-day mean
    risk: Any  # [day, region], of admission
    admission_delay: Any  # a survival curve
    icu_share: float
    stays: Stays | None
    pattern: Any  # [day], the row of flows or mixing
    flows: Any = None  # [pattern, step, from, to]
    mixing: Any = None  # [pattern, home, place], shares of time


class Parameters(NamedTuple):
    r: Any  # [period, region, run]
    amplification: Any  # [run], like the two below
    detection_intercept: Any
    detection_slope: Any


class People(NamedTuple):
    """Each [region, run], or [home, place, run] where people move."""

    susceptible: Any
    latent: Any
    presymptomatic: Any
    symptomatic: Any
    asymptomatic: Any
    recovered: Any


class State(NamedTuple):
    people: People
    undetected: Any  # [day, region, run]: the incidence whose tests are still to come
    waiting: Queue  # for admission
    beds: Beds | None


def initial_state(setting: Setting, people: People, *, runs: int, detection_delay: int) -> State:
    """Everyone at home and nobody in hospital; `people` holds a [region] array for each compartment."""
    shape = (len(setting.population), runs)
    placed = people if setting.flows is None else map(np.diag, people)
    beds = None if setting.stays is None else Beds(*(empty_queue(stay, shape) for stay in setting.stays))
    return State(
        People(*(np.repeat(np.asarray(count, np.int32)[..., None], runs, axis=-1) for count in placed)),
        np.zeros((detection_delay, *shape), np.int32),
        empty_queue(setting.admission_delay, shape),
        beds,
    )


def simulate(
    setting: Setting,
    parameters: Parameters,
    state: State,
    seeds: Array,
    first_day: ArrayLike,
    days: ArrayLike,
    *,
    capacity: int,
) -> tuple[State, dict[str, Array]]:
    """The state after `days` days, and each quantity as [capacity, region of residence, run].

    `seeds` is uint32 [2, run]. `days` may be traced; the rows from there to `capacity` are zero.
    """
    setting, parameters = jax.tree.map(_single_precision, (setting, parameters))
    state, seeds = jax.tree.map(jnp.asarray, (state, seeds))

    def one_day(row: Array, carry: tuple[State, dict[str, Array]]) -> tuple[State, dict[str, Array]]:
        state, daily = carry
        state, today = _day(setting, parameters, state, seeds, row + first_day)
        return state, {
            name: lax.dynamic_update_index_in_dim(daily[name], today[name], row, 0) for name in daily
        }

    names = [
        "incidence",
        "positives",
        "admissions",
        *People._fields,
        *(["beds", "ward", "icu"] if state.beds else []),
    ]
    blank = jnp.zeros((capacity, *state.waiting.people.shape), jnp.int32)
    return lax.fori_loop(0, days, one_day, (state, dict.fromkeys(names, blank)))


def _single_precision(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32 if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.int32)


def _day(
    setting: Setting, parameters: Parameters, state: State, seeds: Array, day: Array
) -> tuple[State, dict[str, Array]]:
    today = Dice(seeds).at(day)
    dice, step_dice = today.split().spread(setting.population.shape), today.split()
    people, imported = _import_cases(setting, parameters, state.people, day, dice)
    beta = parameters.r[setting.period[day]] / setting.disease.infectious_exposure

    def one_step(step: Array, carry: tuple[People, Array]) -> tuple[People, Array]:
        people, incidence = carry
        dice = step_dice.at(step)
        if setting.flows is not None:
            people = _travel(people, setting.flows[setting.pattern[day], step], dice.split())
        force = _force_of_infection(setting, people, beta, day)
        people, onsets = _progress(setting.disease, people, force, dice.split())
        return people, incidence + _by_home(onsets)

    people, incidence = lax.fori_loop(0, STEPS_PER_DAY, one_step, (people, imported))

    undetected = jnp.concatenate([state.undetected, incidence[None]])
    detection = jax.nn.sigmoid(
        parameters.detection_intercept + parameters.detection_slope * setting.tests[day]
    )
    positives = binomial(dice.roll(), undetected[0], detection[None])
    severe = binomial(dice.roll(), incidence, setting.risk[day][:, None])
    waiting, admissions = pass_day(state.waiting, severe, setting.admission_delay, day, dice.roll())
    counts = {"incidence": incidence, "positives": positives, "admissions": admissions}
    counts |= {name: _by_home(count) for name, count in people._asdict().items()}
    beds = state.beds
    if beds is not None and setting.stays is not None:
        beds = pass_day_in_hospital(
            beds, admissions, setting.stays, jnp.asarray(setting.icu_share), day, dice
        )
        counts |= {"beds": beds.in_ward + beds.icu.people, "ward": beds.in_ward, "icu": beds.icu.people}
    return State(people, undetected[1:], waiting, beds), counts


def _import_cases(
    setting: Setting, parameters: Parameters, people: People, day: Array, dice: Dice
) -> tuple[People, Array]:
    reported = setting.imports[day][:, None]
    unreported = poisson(dice.roll(), reported * (parameters.amplification[None] - 1))
    if setting.flows is None:
        moved = imported = jnp.minimum(reported + unreported, people.susceptible)
    else:
        at_home = jnp.eye(len(reported), dtype=jnp.int32)[:, :, None]
        moved = jnp.minimum(at_home * (reported + unreported)[:, None], people.susceptible)
        imported = _by_home(moved)
    people = people._replace(susceptible=people.susceptible - moved, symptomatic=people.symptomatic + moved)
    return people, imported


def _travel(people: People, flows: Array, dice: Dice) -> People:
    return lax.cond(flows.any(), lambda: People(*move(jnp.stack(people), flows, dice)), lambda: people)


def _force_of_infection(setting: Setting, people: People, beta: Array, day: Array) -> Array:
    """The daily rate at which a susceptible is infected. R belongs to the place where people meet."""
    disease = setting.disease
    infectious = (
        people.symptomatic
        + disease.presymptomatic_infectiousness * people.presymptomatic
        + disease.asymptomatic_infectiousness * people.asymptomatic
    )
    if setting.flows is not None:
        present = sum(people).sum(0).astype(jnp.float32)  # type: ignore[union-attr]
        return (beta * infectious.sum(0) / jnp.maximum(present, 1))[None]
    population = setting.population.astype(jnp.float32)[:, None]
    if setting.mixing is None:
        return beta * infectious / population
    shares = setting.mixing[setting.pattern[day]]
    present = jnp.maximum((shares * population).sum(0), 1e-9)[:, None]
    return _product(shares, beta * _product(shares.T, infectious) / present)


def _product(matrix: Array, columns: Array) -> Array:
    if len(matrix) <= _FEW_REGIONS:
        return reduce(jnp.add, (matrix[:, j, None] * columns[j] for j in range(len(matrix))))
    return jnp.matmul(matrix, columns, precision=lax.Precision.HIGHEST)


def _progress(disease: Disease, people: People, force: Array, dice: Dice) -> tuple[People, Array]:
    """Six hours of infection and illness, and the flow into I and Ia."""
    dice = dice.spread(people.susceptible.shape[:-1])
    infected = binomial(dice.roll(), people.susceptible, force / STEPS_PER_DAY)

    def leaving(count: Array, mean_days: float) -> Array:
        return binomial(dice.roll(), count, 1 / (STEPS_PER_DAY * mean_days))

    awakened = leaving(people.latent, disease.latent_days)
    silent = binomial(dice.roll(), awakened, disease.asymptomatic_share)
    ill = leaving(people.presymptomatic, disease.presymptomatic_days)
    cured = leaving(people.symptomatic, disease.infectious_days)
    cleared = leaving(people.asymptomatic, disease.infectious_days)
    after = People(
        people.susceptible - infected,
        people.latent + infected - awakened,
        people.presymptomatic + awakened - silent - ill,
        people.symptomatic + ill - cured,
        people.asymptomatic + silent - cleared,
        people.recovered + cured + cleared,
    )
    return after, ill + silent


def _by_home(counts: Array) -> Array:
    return counts if counts.ndim == 2 else counts.sum(1, dtype=jnp.int32)
