"""The county model for every place of a table."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jaxepi.analyses.county.stalls import stalls
from jaxepi.analyses.shared.new_counts import refuse_months
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.arrays import Columns
from jaxepi.batch import over_series
from jaxepi.errors import InputError, check_choice
from jaxepi.models.county import fitting
from jaxepi.models.county.fitting import SIGMAS, Attempt
from jaxepi.models.county.rows import Outline, outline
from jaxepi.status import Status, labels
from jaxepi.tables import Counts, read
from jaxepi.tables.counts import daily_table, place_table

_ESTIMATES = ("nll", *SIGMAS, *(f"log_{name}_se" for name in SIGMAS[:3]), "median_beta", "median_mu")
_ERROR_ESTIMATES = ("log_sigma_cases_se", "log_sigma_deaths_se")
_RATES = ("log_beta", "log_beta_se", "log_mu", "log_mu_se")
_CURVES = (*_RATES, "log_fitted_cases", "log_fitted_deaths", "log_fitted_cases_se", "log_fitted_deaths_se")


def fit(
    data: Any,
    *,
    through: Any = None,
    place: str | Sequence[str] | None = None,
    form: Literal["published", "printed"] = "published",
    recovery: float = 0.0,
    free_errors: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Estimate each place's daily growth rate of cumulative cases (beta) and its mortality rate (mu).

    `data` is anything that `read` takes. The `published` form is the one behind the paper's table; the
    `printed` form follows its equations and takes a daily `recovery` rate. `free_errors` also estimates the
    two observation errors. The result has the tables `places` and `daily`.
    """
    _check_options(form, recovery)
    counts = read(data, through=through, place=place)
    refuse_months(counts, "fit")
    if counts.cases is None:
        raise InputError(
            "The county model needs cases, and the input has none. Name them with --cases-column."
        )
    cases = counts.cases.total
    deaths = counts.deaths.total if counts.deaths else np.broadcast_to(np.nan, cases.shape)
    places = outline(cases, deaths)
    found = over_series(
        partial(fitting.estimate, fitting.Options(form == "printed", recovery, free_errors)),
        (cases, deaths),
        places.days,
        kinds=places.with_deaths,
        scheduler=scheduler,
        progress="Fitting places" if progress else None,
    )
    frozen, warnings = stalls(counts)
    table = _place_table(counts, places, found, free_errors).assign(frozen_days=frozen)
    table["message"] = (table["message"] + " " + warnings).str.strip()
    notes = (
        [f"Totals freeze or vanish in {count:,} place(s), and are fitted as reported: see their messages."]
        if (count := np.count_nonzero(warnings))
        else []
    )
    tables = {
        "places": table,
        "daily": _daily_table(counts, places, found, cases, deaths),
    }
    options = {"form": form, "recovery": recovery, "free_errors": free_errors}
    return result_of("fit", tables, options=options, counts=counts, notes=notes)


def _check_options(form: str, recovery: float) -> None:
    check_choice("form", form, ("published", "printed"))
    if not 0 <= recovery < 0.9:
        raise InputError(f"The recovery rate is a share of cases a day, from 0 to below 0.9, not {recovery}.")
    if recovery and form == "published":
        raise InputError("The published form has no recovery. Use --form printed with --recovery.")


def _place_table(counts: Counts, places: Outline, estimates: dict[str, Any], free_errors: bool) -> Any:
    started = places.days > 0
    columns = {
        "status": labels(estimates["status"]),
        "variant": np.where(places.with_deaths, "full", "cases_only"),
        "start": np.where(places.mid_epidemic, "mid_epidemic", "first_case"),
        "days": places.days,
        "p0": places.p0,
        **{name: estimates[name] for name in _ESTIMATES + _ERROR_ESTIMATES * free_errors},
        "first_date": counts.dates[places.first_day].where(started).to_numpy(),
        "message": _messages(places, estimates),
    }
    if counts.population is not None:
        columns["population"] = counts.population
    return place_table(counts, columns)


def _messages(places: Outline, estimates: dict[str, Any]) -> NDArray[np.object_]:
    messages = np.full(len(places.days), "", dtype=object)
    for i in np.flatnonzero(estimates["status"] != Status.CONVERGED):
        match estimates["status"][i]:
            case Status.BOUNDARY:
                floors = {name: fitting.FLOORS[f"log_{name}"] for name in SIGMAS}
                floored = [
                    f"{name} at {floor}"
                    for name, floor in floors.items()
                    if estimates[name][i] < 1.001 * floor
                ]
                messages[i] = (
                    f"Ran towards zero and held, with no standard error: {', '.join(floored)}. "
                    "The bands leave out that source of variation."
                )
            case Status.REGULARISED:
                held = estimates["attempt"][i] == Attempt.HELD_AT_POOLED
                remedy = "are held at typical values" if held else "were estimated with weak priors"
                messages[i] = (
                    f"The likelihood has no usable maximum, so the sigmas {remedy}. "
                    "Check the counts for falls, jumps or long flat runs."
                )
            case Status.TOO_LITTLE_DATA:
                messages[i] = (
                    f"Too little to fit (cases: {places.most_cases[i]:.0f}, days: {places.days[i]}). "
                    f"An estimate is assured from {fitting.ASSURED_CASES} cases "
                    f"and {fitting.ASSURED_DAYS} days."
                )
            case _:
                messages[i] = "No rates fit these counts. Check that they are running totals, without slips."
    return messages


def _daily_table(counts: Counts, places: Outline, estimates: Columns, cases: Any, deaths: Any) -> Any:
    """Every day from each place's first case, so that places without an estimate still show their data."""
    day = np.arange(len(counts.dates))
    since_first = day - places.first_day[:, None]
    table = daily_table(
        counts, {"cases": cases, "deaths": deaths}, (since_first >= 0) & (since_first < places.days[:, None])
    )
    curves = {name: estimates.pop(name)[day < places.days[:, None]] for name in _CURVES}
    with np.errstate(over="ignore"):
        columns = {
            **{name: curves[name] for name in _RATES},
            "fitted_cases": np.exp(curves["log_fitted_cases"]),
            "fitted_deaths": np.exp(curves["log_fitted_deaths"]),
            "doubling_days": math.log(2) * np.exp(-curves["log_beta"]),
            **{name: curves[name] for name in _CURVES[-2:]},
            **{name: table.pop(name) for name in ("cases", "deaths")},
        }
    return table.assign(**columns)
