"""Fits the county model to a group of places, with fallbacks where maximum likelihood has no answer."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxepi.arrays import Columns, Flags, Floats
from jaxepi.batch import lane_count
from jaxepi.laplace import Fit
from jaxepi.models.county.model import POOLED_SIGMAS, county_model, prior
from jaxepi.models.county.rows import first_guess, outline, rows_of
from jaxepi.models.series.attempts import best_attempts
from jaxepi.status import Status

PAPER_SIGMAS = {"log_sigma_eta": 0.2, "log_sigma_beta": 0.3, "log_sigma_mu": 0.3}
OBSERVATION_SIGMAS = {"log_sigma_cases": math.log(1.25), "log_sigma_deaths": math.log(1.1)}
# Freed observation errors collapse towards zero; their floor of 2% stops that while the Hessian is still
# sound.
FLOORS = {
    "log_sigma_eta": 1e-4,
    "log_sigma_beta": 1e-3,
    "log_sigma_mu": 1e-3,
    "log_sigma_cases": 0.02,
    "log_sigma_deaths": 0.02,
}
SIGMA_CEILING = 5.0
FEWEST_CASES, FEWEST_DAYS = 3, 5  # Below these no fit is tried.
ASSURED_CASES, ASSURED_DAYS = 10, 14  # From these on, a place is regularised rather than given up.

_VANISHING_SIGMA = 0.02
_FLAT_SE = 5.0  # Of a log sigma: the data cannot tell it from zero.
_LARGEST_TYPICAL_RATE = 2.0  # A day. Beyond this, beta and mu are cancelling each other.
# A few deaths fit both a steady rate and one that leaps, so sigma_mu can have an optimum for each. Among US
# counties in 2020 that took at most 5 deaths, and a first optimum that was large or poorly determined.
_FEW_DEATHS, _LARGE_SIGMA_MU, _WIDE_SE = 8, 1.0, 0.35
_LOW_SIGMA_MU, _HIGH_SIGMA_MU = 0.1, 1.2
SIGMAS = ("sigma_eta", "sigma_beta", "sigma_mu", "sigma_cases", "sigma_deaths")
_BY_PLACE = ("nll", "attempt", "median_beta", "median_mu", *SIGMAS, *(f"log_{name}_se" for name in SIGMAS))
_CURVES = [
    f"log_{name}{end}" for name in ("beta", "mu", "fitted_cases", "fitted_deaths") for end in ("", "_se")
]


class Attempt(IntEnum):
    """The ways to fit a place. Of those without priors the lowest nll wins, and otherwise the first."""

    FROM_GUESS = 0
    FROM_PAPER = 1  # Or with a vanishing sigma held at the floor.
    FROM_LOW_MU = 2
    FROM_HIGH_MU = 3
    WITH_PRIORS = 4
    HELD_AT_POOLED = 5


class Options(NamedTuple):
    printed: bool
    recovery: float
    free_errors: bool


def estimate(options: Options, totals: tuple[Floats, Floats]) -> Columns:
    """For places of one variant, from cases and deaths [place, day]. Days count from the first case."""
    places, (count, days) = outline(*totals), totals[0].shape
    found: Columns = {name: np.full(count, np.nan) for name in _BY_PLACE}
    found |= {name: np.full((count, days), np.nan) for name in _CURVES}
    found["status"] = np.full(count, Status.TOO_LITTLE_DATA.value)
    if (tried := np.flatnonzero((places.most_cases >= FEWEST_CASES) & (places.days >= FEWEST_DAYS))).size:
        fitter = _Fitter(options, totals[0][tried], totals[1][tried])
        best_attempts(
            lambda which, attempts: fitter.fit(tried.searchsorted(which), attempts),
            tried,
            fitter.attempts_wanted,
            found,
        )
    return found


class _Fitter:
    def __init__(self, options: Options, cases: Floats, deaths: Floats) -> None:
        self.options, self.deaths, self.outline = options, deaths, outline(cases, deaths)
        self.with_deaths = bool(self.outline.with_deaths[0])
        self.vanishing: dict[str, Flags] = {}  # What the first attempt found of each sigma.
        self.rows = rows_of(cases, deaths if self.with_deaths else None, self.outline.first_day)
        self.guess = first_guess(self.rows, self.outline, options.recovery)
        self.model = county_model(printed=options.printed, with_deaths=self.with_deaths)
        self.effects = {
            name: self.guess.effects.get(name, np.zeros_like(cases)) for name in self.model.effect
        }
        absent = () if self.with_deaths else ("log_sigma_mu", "log_sigma_deaths")
        self.sigmas = [name for name in (*POOLED_SIGMAS, *OBSERVATION_SIGMAS) if name not in absent]
        self.free = [name for name in self.sigmas if options.free_errors or name in POOLED_SIGMAS]
        self.assured = (self.outline.most_cases >= ASSURED_CASES) & (self.outline.days >= ASSURED_DAYS)

    def attempts_wanted(self, first: Columns) -> NDArray[np.bool_]:
        """[attempt, place], given what the first attempt found."""
        troubled = first["status"] > Status.BOUNDARY
        wanted = np.zeros((len(Attempt), len(troubled)), dtype=bool)
        wanted[Attempt.FROM_PAPER], wanted[Attempt.WITH_PRIORS :] = troubled, troubled & self.assured
        if self.with_deaths:
            sigma = first["sigma_mu"]
            is_sure = ~troubled & (sigma < _LARGE_SIGMA_MU) & (first["log_sigma_mu_se"] < _WIDE_SE)
            rises = np.fmax.reduce(self.deaths, axis=1) - np.exp(self.outline.d0) + 1
            in_doubt = (rises <= _FEW_DEATHS) & ~is_sure
            wanted[Attempt.FROM_LOW_MU] = in_doubt & (sigma > _LOW_SIGMA_MU)
            wanted[Attempt.FROM_HIGH_MU] = in_doubt & (sigma < self.guess.sigmas["log_sigma_mu"])
        return wanted

    def fit(self, which: NDArray[np.intp], attempts: NDArray[Any]) -> Columns:
        params = {
            "x0": self.outline.x0[which],
            "recovery": np.full(len(which), self.options.recovery),
            "prior_weight": (attempts >= Attempt.WITH_PRIORS).astype(float),
        }
        if self.with_deaths:
            params |= {"d0": self.outline.d0[which], "p0": self.outline.p0[which]}
        bounds = {}
        for name in self.sigmas:
            pooled = (POOLED_SIGMAS | OBSERVATION_SIGMAS)[name]
            start = np.where(attempts == Attempt.FROM_PAPER, PAPER_SIGMAS.get(name, pooled), pooled)
            if name in self.guess.sigmas:
                is_guessed = (attempts != Attempt.FROM_PAPER) & (attempts < Attempt.WITH_PRIORS)
                start = np.where(is_guessed, self.guess.sigmas[name][which], start)
            if name == "log_sigma_mu":
                ends = [attempts == Attempt.FROM_LOW_MU, attempts == Attempt.FROM_HIGH_MU]
                start = np.select(ends, [_LOW_SIGMA_MU, _HIGH_SIGMA_MU], start)
            if name in self.free:
                floored = (attempts == Attempt.FROM_PAPER) & (
                    self.vanishing[name][which] if self.vanishing else False
                )
                held = attempts >= (Attempt.HELD_AT_POOLED if name in POOLED_SIGMAS else Attempt.WITH_PRIORS)
                lower = np.where(held, pooled, FLOORS[name])
                upper = np.where(held | floored, lower, SIGMA_CEILING)
                bounds[name] = np.log(lower), np.log(upper)
            params[name] = np.log(start)
        rows, effects = jax.tree.map(lambda column: column[which], (self.rows, self.effects))
        fit = self.model.fit(
            params,
            rows,
            lengths=self.outline.days[which],
            effects=effects,
            fixed=[name for name in params if name not in self.free],
            bounds=bounds,
            per_series=list(params),
            scale={
                name: self.guess.rough_se[name][which] if name in POOLED_SIGMAS else 0.1 for name in self.free
            },
            hessian="differences",
            max_step=0.7,  # The likelihood is unbounded far away; the wanted optimum is a local one.
            max_evaluations=100 if self.options.free_errors or self.options.printed else 30,
            tolerance=1e-7,
            lanes=lane_count(),
            progress=False,
        )
        self.vanishing = self.vanishing or {name: self.is_vanishing(fit, name) for name in self.free}
        return self._columns(fit, which, attempts)

    def is_vanishing(self, fit: Fit, name: str) -> NDArray[np.bool_]:
        small = fit.params[name] < math.log(_VANISHING_SIGMA)
        return small & ~(fit.params_se[name] < _FLAT_SE)

    def _columns(self, fit: Fit, which: NDArray[np.intp], attempts: NDArray[Any]) -> Columns:
        places = {"nll": fit.nll - prior(fit.params), "attempt": attempts.copy()}
        for name in self.sigmas:
            places[name.removeprefix("log_")] = np.exp(fit.params[name])
            places[f"{name}_se"] = fit.params_se[name]
        for rate, effect, count, state in (("beta", "b", "cases", "x"), ("mu", "m", "deaths", "d")):
            if effect in fit.effects:
                places[f"log_{rate}"], places[f"log_{rate}_se"] = fit.effects[effect], fit.effects_se[effect]
                places[f"log_fitted_{count}"] = fit.states[state]
                places[f"log_fitted_{count}_se"] = fit.states_se[state]
                places[f"median_{rate}"] = _median_rate(fit.effects[effect], fit.lengths)
        places["status"] = self._status(fit, places, which, attempts)
        return places

    def _status(
        self, fit: Fit, places: dict[str, Any], which: NDArray[np.intp], attempts: Any
    ) -> NDArray[Any]:
        sound = (fit.status <= Status.BOUNDARY) & (places["median_beta"] < _LARGEST_TYPICAL_RATE)
        for name in self.free:
            on_floor = fit.params[name] <= math.log(FLOORS[name]) + 1e-9
            sound &= (fit.params[name] < math.log(SIGMA_CEILING) - 1e-9) & (
                on_floor | ~self.is_vanishing(fit, name)
            )
            sound &= on_floor | np.isfinite(fit.params_se[name]) | (attempts >= Attempt.WITH_PRIORS)
            if name == "log_sigma_eta" and not self.options.printed:
                sound &= ~on_floor  # That is the unbounded direction, not an optimum.
        found = np.where(attempts >= Attempt.WITH_PRIORS, Status.REGULARISED, fit.status)
        return np.where(sound, found, np.where(self.assured[which], Status.FAILED, Status.TOO_LITTLE_DATA))


def _median_rate(log_rates: Floats, days: NDArray[np.intp]) -> Floats:
    ordered = np.sort(log_rates, axis=1)  # The NaNs past each place's end go last.
    middle = np.take_along_axis(ordered, np.stack([(days - 1) // 2, days // 2], axis=1), axis=1)
    return np.exp(np.minimum(middle, 100)).mean(axis=1)
