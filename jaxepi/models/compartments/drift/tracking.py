"""A drifting model on a chunk of places: reports to its rows, the fit, and its paths. Arrays are [place,
day].
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxepi.arrays import Columns, Floats
from jaxepi.models.compartments import equations
from jaxepi.models.compartments.batches import reproduction_numbers
from jaxepi.models.compartments.drift.model import NOISE_PRIORS, SIGMA_PRIOR, Drifting, state_space
from jaxepi.models.series.attempts import fit_series
from jaxepi.models.series.estimates import Estimates, verdicts
from jaxepi.models.series.gaps import centred_mean, next_day, scored_reports, trailing_sum
from jaxepi.models.series.guide import guide
from jaxepi.models.series.intervals import Delay
from jaxepi.models.series.mended import mend

_RUN_IN_DAYS = 10  # Before the first count, in which the infected spread over their compartments.
_FEWEST, _FEWEST_DAYS, _INFORMATIVE_COUNT = 10, 14, 5
_STEERING, _FARTHEST = 0.1, 3.0
_CARRIED_OVER = 0.7  # The power of sigma that a smoothed walk's standard error grows with: from 1/2 to 1.
_ENDS = {"": 0, "_lower": -1, "_upper": 1}


class Settings(NamedTuple):
    drifting: Drifting
    values: dict[str, float]
    delay: Delay
    level: float
    clean: bool


def estimate(settings: Settings, streams: dict[str, Any]) -> Estimates:
    """`streams` has the "counts" and each place's "population"."""
    drifting, stream, shift = settings.drifting, streams["counts"], settings.delay.shift
    mended, (places, days), before = mend(stream, settings.clean), stream.new.shape, _RUN_IN_DAYS + shift
    total = np.nansum(mended.cleaned.new, axis=1)
    verdict = verdicts(
        places,
        (total < _FEWEST, f"Fewer than {_FEWEST} {drifting.series}. Add this place to a larger one."),
        (
            mended.cleaned.span.sum(axis=1) < _FEWEST_DAYS,
            f"The series is too short: it needs {_FEWEST_DAYS} days.",
        ),
        (total >= streams["population"], "There are more counts than people. Check the population."),
    )

    def on_steps(values: Any, fill: float) -> Floats:
        """Step s is the day whose flow is first reported on day s - `_RUN_IN_DAYS`."""
        return np.pad(
            np.broadcast_to(values, (places, days)).astype(float),
            ((0, 0), (_RUN_IN_DAYS, shift)),
            constant_values=fill,
        )

    span, curve = np.maximum(mended.cleaned.span, 1), guide(on_steps(mended.daily, np.nan))
    weekdays = (on_steps(trailing_sum(mended.weekday**power, span), 1) for power in (1, 2))
    doubt = on_steps(0.0 if stream.doubt is None else stream.doubt, 0)
    rows = scored_reports(
        on_steps(mended.cleaned.new, np.nan), on_steps(span, 1).astype(int), *weekdays, doubt=doubt
    )
    first_step, steps = (mended.daily > 0).argmax(axis=1), np.arange(curve.shape[1])
    rows |= {"usual": curve * rows["exposure"], "step": steps - first_step[:, None] * 1.0}
    rows["day"] = np.broadcast_to(steps - before * 1.0, curve.shape)

    values = {name: np.full(places, value) for name, value in settings.values.items()} | {
        "population": streams["population"]
    }
    log_infected, guess = _steered(drifting, values, curve, first_step, round(sum(settings.delay.stays)))
    given = {f"given {name}": value for name, value in values.items() if name != "capacity"} | {
        "usual infected": log_infected
    }
    given |= {
        f"usual {name}": drifting.inward(name, values[name]) for name in (*drifting.drift, *drifting.estimate)
    }
    given |= {f"stay {stage}": np.full(places, stay) for stage, stay in enumerate(settings.delay.stays)}
    params: dict[str, Any] = {name: mean for name, (mean, _) in NOISE_PRIORS.items()} | {
        f"log_sigma_{name}": SIGMA_PRIOR[0] for name in drifting.drift
    }
    params |= {f"free {name}": given[f"usual {name}"] for name in drifting.estimate} | {
        "log_infected": log_infected
    }
    effects = (
        guess,
        *(np.broadcast_to(given[f"usual {name}"][:, None], guess.shape) for name in drifting.drift[1:]),
    )
    fit = fit_series(state_space(drifting), rows, first_step, effects, verdict, params | given, list(given))

    shown, z = slice(before, None), ndtri((1 + settings.level) / 2)
    values |= {name: drifting.outward(name, fit[f"free {name}"], np) for name in drifting.estimate}
    # An error in sigma carries over to the walk's standard error, so the walk has Student's tails.
    doubts = np.stack([_CARRIED_OVER * fit[f"log_sigma_{name}_se"] for name in drifting.drift], axis=1)
    tails = stdtrit(0.5 / np.nan_to_num(doubts).clip(0.01, 0.4) ** 2, (1 + settings.level) / 2)
    daily = _paths(
        drifting,
        values,
        fit["shares"][:, shown],
        fit["walks"][:, shown],
        fit["walks_se"][:, shown] * tails[:, None],
    )
    expected = np.exp(fit["log_reports"][:, _RUN_IN_DAYS : _RUN_IN_DAYS + days])
    daily["fitted"] = expected * mended.weekday
    is_late = np.pad(
        next_day(stream.span > 0) == days,
        ((0, 0), (0, lag := round(settings.delay.mean))),
        constant_values=True,
    )[:, lag:]
    daily["mostly_prior"] = (
        ~(15 * np.fmax(centred_mean(mended.daily, 15), centred_mean(expected, 15)) >= _INFORMATIVE_COUNT)
        | is_late
    )
    columns = {name.removeprefix("log_"): np.exp(fit[name]) for name in params if name.startswith("log_")}
    for name in drifting.estimate:
        free, se = fit[f"free {name}"], fit[f"free {name}_se"]
        columns |= {
            name + end: drifting.outward(name, free + side * z * se, np) for end, side in _ENDS.items()
        }
    keep = ~np.isnan(daily[drifting.drift[0]]) & (np.arange(days) >= first_step[:, None])
    return Estimates(verdict | columns | {"nll": fit["nll"]} | mended.cleaned.changes, daily, keep)


def _paths(drifting: Drifting, values: Columns, carried: Floats, walks: Floats, margins: Floats) -> Columns:
    """Rt's interval is that of the drifting parameters alone, whose effects on it are taken to be
    independent.
    """
    model, known = drifting.model, ~np.isnan(walks[..., 0])
    daily = {
        name + end: drifting.outward(name, walks[..., at] + side * margins[..., at], np)
        for at, name in enumerate(drifting.drift)
        for end, side in _ENDS.items()
    }
    shares = np.array(drifting.shares(np.moveaxis(carried, -1, 0), values["population"][:, None], np))
    place, day = np.nonzero(known)
    start = np.array([values[name][place] for name in model.defaults])

    def rt(**ends: str) -> Floats:
        current = np.array(
            [
                daily[name + ends.get(name, "")][known] if name in drifting.drift else row
                for name, row in zip(model.defaults, start, strict=True)
            ]
        )
        found = np.full(known.shape, np.nan)
        found[known] = (
            reproduction_numbers(model, start, current, shares[:, known], day + 1.0) if len(day) else 0
        )
        return found

    daily["rt"] = rt()
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.sqrt(sum(np.log(rt(**{name: "_upper"}) / daily["rt"]) ** 2 for name in drifting.drift))
    return (
        daily
        | {"rt_lower": daily["rt"] * np.exp(-reach), "rt_upper": daily["rt"] * np.exp(reach)}
        | dict(zip(model.compartments, shares, strict=True))
    )


@np.errstate(all="ignore")
def _steered(
    drifting: Drifting, values: Columns, curve: Floats, first_step: Any, lag: int
) -> tuple[Floats, Floats]:
    """A start for the search: the number infected, and a path of the first parameter that keeps near the
    counts.

    Each day takes the value at which the infected grow as the curve does, and a little towards its level.
    """
    model, name, rows = drifting.model, drifting.drift[0], np.arange(len(curve))
    target = np.log(curve[:, np.minimum(np.arange(curve.shape[1] + 1) + lag, curve.shape[1] - 1)])
    usual, population, is_infected = (
        drifting.inward(name, values[name]),
        values["population"],
        np.isin(model.compartments, model.infected),
    )

    def in_force(free: Floats) -> equations.Values:
        return equations.in_force(model, values, values | {name: drifting.outward(name, free, np)})

    def slope(state: Floats, given: equations.Values) -> Floats:
        return np.array(equations.slope(model, state, day, given))

    def growth(state: Floats, given: equations.Values) -> Floats:
        return slope(state, given)[is_infected].sum(0) / state[is_infected].sum(0)

    def a_day_on(state: Floats, given: equations.Values) -> Floats:
        for _ in range(steps := 2 * drifting.steps_a_day):
            state = state + slope(state + slope(state, given) / (2 * steps), given) / steps
        return state

    day, as_usual, raised = np.zeros(len(curve)), in_force(usual), in_force(usual + 1)
    # How many are infected for each report, once they have spread over their compartments.
    first = np.array(equations.initial_state(model, values))
    settled = first * np.where(is_infected[:, None], 1e-9 / first[is_infected].sum(0), 1)
    for _ in range(_RUN_IN_DAYS):
        settled = a_day_on(settled, as_usual)
    named = equations.named(model, settled, day, as_usual)
    reports = sum(part(named) for part in model.observed[drifting.series])
    log_days = np.log(settled[is_infected].sum(0) / reports)
    log_infected = np.minimum(target[rows, first_step] + log_days, np.log(population / 100))
    first[is_infected] *= np.exp(log_infected) / population / first[is_infected].sum(0)
    first[0] += 1 - first.sum(0)

    state, guess, smoothed = first, np.empty(curve.shape), usual
    for step in range(curve.shape[1]):
        state = np.where(step <= first_step, first, state)
        behind = target[:, step] + log_days - np.log(population * state[is_infected].sum(0))
        wanted = target[:, step + 1] - target[:, step] + _STEERING * behind
        here = growth(state, as_usual)
        gain = growth(state, raised) - here
        # Growth is about linear in a rate, and so in the exponential of its logarithm.
        free = usual + np.nan_to_num(
            np.log((1 + (np.exp(1) - 1) * (wanted - here) / gain).clip(np.exp(-_FARTHEST))), posinf=0
        ).clip(max=_FARTHEST / 2)
        smoothed = guess[:, step] = np.where(step <= first_step, free, (smoothed + free) / 2)
        state = a_day_on(state, in_force(smoothed))
    return log_infected, guess
