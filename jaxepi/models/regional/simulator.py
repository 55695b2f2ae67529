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
from jaxepi.models.regional.movement import move, sum_by
from jaxepi.models.regional.routes import Routes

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
    icu_share: Any  # one number, or [period, region]
    stays: Stays | None
    pattern: Any  # [day], the row of flows or mixing
    flows: Any = None  # [pattern, step, from, to]
    mixing: Any = None  # [pattern, home, place], shares of time
    routes: Routes | None = None  # with the flows
    care_period: Any = None  # [day], where stays or the share in intensive care change
    death_risk: Any = None  # [day, region]
    death_delay: Any = None  # a survival curve


class Parameters(NamedTuple):
    r: Any  # [period, region, run]
    amplification: Any  # [run], like the two below
    detection_intercept: Any
    detection_slope: Any
    # What is seldom unknown, [run]: fields of `Disease`, and factors of "hospital_risk" and "death_risk".
    others: dict[str, Any] | None = None


class People(NamedTuple):
    """Each [region, run], or [route, run] for those who are away."""

    susceptible: Any
    latent: Any
    presymptomatic: Any
    symptomatic: Any
    asymptomatic: Any
    recovered: Any


class State(NamedTuple):
    people: People  # at home
    undetected: Any  # [day, region, run]: the incidence whose tests are still to come
    waiting: Queue  # for admission
    beds: Beds | None
    visitors: People | None
    dying: Queue | None = None


def initial_state(setting: Setting, people: People, *, runs: int, detection_delay: int) -> State:
    """Everyone at home and nobody in hospital; `people` holds a [region] array for each compartment."""
    shape = (len(setting.population), runs)
    nobody = None if setting.routes is None else np.zeros((len(setting.routes.home), runs), np.int32)
    beds = None if setting.stays is None else Beds(*(empty_queue(stay, shape) for stay in setting.stays))
    return State(
        People(*(np.repeat(np.asarray(count, np.int32)[..., None], runs, axis=-1) for count in people)),
        np.zeros((detection_delay, *shape), np.int32),
        empty_queue(setting.admission_delay, shape),
        beds,
        None if nobody is None else People(*[nobody] * len(people)),
        None if setting.death_risk is None else empty_queue(setting.death_delay, shape),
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
    drawn = {
        name: value[None] for name, value in (parameters.others or {}).items() if name in Disease._fields
    }
    setting = setting._replace(disease=setting.disease._replace(**drawn))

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
        *(["deaths"] if state.dying else []),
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

    def one_step(step: Array, carry: tuple[People, Any, Array]) -> tuple[People, Any, Array]:
        people, visitors, incidence = carry
        dice = step_dice.at(step)
        if setting.routes is None:
            force = _force_of_infection(setting, people, beta, day)
            people, onsets = _progress(setting.disease, people, force, dice.split().spread(force.shape[:-1]))
        else:
            flows = setting.flows[setting.pattern[day], step]
            people, visitors = _travel(people, visitors, flows, setting.routes, dice.split())
            people, visitors, onsets = _meet(
                setting.disease, people, visitors, beta, setting.routes, dice.split()
            )
        return people, visitors, incidence + onsets

    people, visitors, incidence = lax.fori_loop(
        0, STEPS_PER_DAY, one_step, (people, state.visitors, imported)
    )

    undetected = jnp.concatenate([state.undetected, incidence[None]])
    detection = jax.nn.sigmoid(
        parameters.detection_intercept + parameters.detection_slope * setting.tests[day]
    )
    positives = binomial(dice.roll(), undetected[0], detection[None])
    others, periods = parameters.others or {}, setting.care_period
    severe = binomial(dice.roll(), incidence, setting.risk[day][:, None] * others.get("hospital_risk", 1))
    waiting, admissions = pass_day(state.waiting, severe, setting.admission_delay, day, dice.roll(), periods)
    counts = {"incidence": incidence, "positives": positives, "admissions": admissions}
    counts |= _by_home(people, visitors, setting.routes)._asdict()
    beds = state.beds
    if beds is not None and setting.stays is not None:
        beds = pass_day_in_hospital(
            beds, admissions, setting.stays, jnp.asarray(setting.icu_share), day, dice, periods
        )
        counts |= {"beds": beds.in_ward + beds.icu.people, "ward": beds.in_ward, "icu": beds.icu.people}
    dying = state.dying
    if dying is not None:  # With dice of their own, since the beds are not always drawn.
        dice = today.split().spread(setting.population.shape)
        fatal = binomial(
            dice.roll(), incidence, setting.death_risk[day][:, None] * others.get("death_risk", 1)
        )
        dying, counts["deaths"] = pass_day(dying, fatal, setting.death_delay, day, dice.roll())
    return State(people, undetected[1:], waiting, beds, visitors, dying), counts


def _import_cases(
    setting: Setting, parameters: Parameters, people: People, day: Array, dice: Dice
) -> tuple[People, Array]:
    reported = setting.imports[day][:, None]
    unreported = poisson(dice.roll(), reported * (parameters.amplification[None] - 1))
    moved = jnp.minimum(reported + unreported, people.susceptible)
    return people._replace(
        susceptible=people.susceptible - moved, symptomatic=people.symptomatic + moved
    ), moved


def _travel(
    people: People, visitors: People, flows: Array, routes: Routes, dice: Dice
) -> tuple[People, People]:
    def moved() -> tuple[People, People]:
        at_home, away = move(jnp.stack(people), jnp.stack(visitors), flows, routes, dice)
        return People(*at_home), People(*away)

    return lax.cond(flows.any(), moved, lambda: (people, visitors))


def _meet(
    disease: Disease, people: People, visitors: People, beta: Array, routes: Routes, dice: Dice
) -> tuple[People, People, Array]:
    """Six hours of all who are in each place, and the onsets by home. At night nobody may be away."""
    regions, away = len(people.susceptible), reduce(jnp.add, visitors)
    infectious, present = _infectious(disease, people), reduce(jnp.add, people)

    def force_from(infectious: Array, present: Array) -> Array:
        return beta * infectious / jnp.maximum(present.astype(jnp.float32), 1)

    def with_visitors() -> tuple[Array, People, Array]:
        force = force_from(
            infectious + sum_by(routes.place, _infectious(disease, visitors), regions),
            present + sum_by(routes.place, away, regions),
        )
        streams = dice.at((routes.home * regions + routes.place)[:, None])
        after, onsets = _progress(disease, visitors, force[routes.place], streams)
        return force, after, sum_by(routes.home, onsets, regions)

    force, visitors, onsets_away = lax.cond(
        away.any(),
        with_visitors,
        lambda: (force_from(infectious, present), visitors, jnp.zeros_like(present)),
    )
    people, onsets = _progress(disease, people, force, dice.at(jnp.arange(regions)[:, None] * (regions + 1)))
    return people, visitors, onsets + onsets_away


def _infectious(disease: Disease, people: People) -> Array:
    return (
        people.symptomatic
        + disease.presymptomatic_infectiousness * people.presymptomatic
        + disease.asymptomatic_infectiousness * people.asymptomatic
    )


def _force_of_infection(setting: Setting, people: People, beta: Array, day: Array) -> Array:
    """The daily rate at which a susceptible is infected. R belongs to the place where people meet."""
    infectious = _infectious(setting.disease, people)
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
    """Six hours of infection and illness, and the flow into I and Ia. `dice` has a stream for each count."""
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


def _by_home(people: People, visitors: People | None, routes: Routes | None) -> People:
    if visitors is None or routes is None:
        return people
    away = jnp.stack(visitors)
    totals = jnp.stack(people)
    return People(
        *lax.cond(away.any(), lambda: totals + sum_by(routes.home, away, totals.shape[1]), lambda: totals)
    )
