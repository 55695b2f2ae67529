"""`jaxepi.drift`: a compartment model fitted to every place, with parameters that wander."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxepi.analyses.compartments.scenario import with_file
from jaxepi.analyses.compartments.scenarios import (
    Scenario,
    changed,
    check,
    chosen_model,
    described,
    names_file,
)
from jaxepi.analyses.shared import new_counts
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.analyses.shared.unfinished import completed
from jaxepi.arrays import previous_day
from jaxepi.errors import InputError, check_choice, check_level
from jaxepi.models.compartments import equations
from jaxepi.models.compartments.drift import tracking
from jaxepi.models.compartments.drift.model import Drifting
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.series.intervals import delay_of
from jaxepi.tables import Counts, read
from jaxepi.tables.counts import daily_table

_MOST_COMPARTMENTS, _MOST_DRIFTING, _MOST_STEPS_A_DAY = 12, 4, 4
_PEOPLE_FOR_A_COUNT = 1000.0  # Where the population is unknown: so many that none of note are used up.


def drift(
    data: Any,
    *,
    model: str | os.PathLike[str] | CompartmentModel | dict[str, Any] = "seir",
    drift: str | Sequence[str] | None = None,
    estimate: str | Sequence[str] = (),
    set: Mapping[str, Any] | None = None,
    series: str | None = None,
    delay_mean: float = 0.0,
    delay_sd: float | None = None,
    level: float = 0.95,
    clean: bool = True,
    unfinished: int | None = None,
    completeness: Sequence[float] | None = None,
    through: Any = None,
    place: Any = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Each place's path of the parameters that `drift` as random walks, in the tables `places` and `daily`.

    `model` is as for `scenario`, or is a scenario's TOML file, and `set` changes its values. By default
    `beta` drifts, or else `delta`. Those in `estimate` are constant. The model's flow `series` (cases, or
    else deaths) is reported after a delay with this mean and SD, with weekday effects and noise. The other
    options are those of `rt`.
    """
    stated: dict[str, Any] = (
        with_file(model, {"set": set}) if names_file(model) else {"model": model, "set": set}
    )
    chosen = chosen_model(stated["model"])
    values = changed(chosen, chosen.defaults, stated["set"], None)
    check(chosen, values)
    check_level(level)
    counts, delay = (
        read(data, through=through, place=place),
        delay_of(delay_mean, delay_mean / 2 if delay_sd is None else delay_sd),
    )
    series = series or next((name for name in counts.streams if name in chosen.observed), "cases")
    check_choice("series of the model", series, chosen.observed)
    stream = new_counts.need_stream(
        counts, series if series in counts.streams or series == "deaths" else "cases", "drift"
    )
    drifting = _drifting(
        chosen,
        values,
        drift or ("beta" if "beta" in chosen.changeable else "delta"),
        estimate,
        series,
        len(delay.stays),
    )
    population, notes = _populations(
        counts,
        np.nansum(stream.new, axis=1),
        values["population"] if "population" in (stated["set"] or {}) else None,
    )

    if stated.get("interventions"):
        notes.append("The file's interventions are not used: the drifting parameters take their place.")

    finished = completed(
        stream, counts, unfinished=unfinished, completeness=completeness, level=level, may_drop=clean
    )
    settings = tracking.Settings(drifting, values, delay, level, clean)
    found = new_counts.over_places(
        partial(tracking.estimate, settings),
        {"counts": finished.reports, "population": population},
        scheduler=scheduler,
        progress=progress,
    )
    last = np.maximum(
        previous_day(found.keep & ~found.daily["mostly_prior"])[:, -1], found.keep.argmax(axis=1)
    )
    exists = found.keep.any(axis=1)
    latest = {
        name + end: np.where(exists, found.daily[name + end][np.arange(len(last)), last], np.nan)
        for name in (*drifting.drift, "rt")
        for end in ("", "_lower", "_upper")
    }
    columns = {"date": counts.dates[last].where(exists).to_numpy()} | latest | found.places
    columns["message"] = finished.with_messages(columns["message"], counts.period_days)
    tables = {
        "places": new_counts.places_table(counts, stream, columns),
        "daily": daily_table(
            counts,
            found.daily | new_counts.on_one_scale(found.daily["fitted"], stream, counts.period_days),
            found.keep,
        ),
    }
    if finished.nowcast is not None:
        tables["nowcast"] = finished.table(counts)
    options = {
        "model": described(stated["model"]),
        "drift": drifting.drift,
        "estimate": drifting.estimate,
        "set": stated["set"],
        "series": series,
    }
    options |= {
        "delay_mean": delay.mean,
        "delay_sd": delay.sd,
        "level": level,
        "clean": clean,
        "labels": chosen.labels,
    }
    return result_of(
        "drift",
        tables,
        options=options,
        counts=counts,
        notes=[*notes, *finished.notes, *new_counts.cleaning_notes(found.places)],
    )


def _drifting(
    model: CompartmentModel,
    values: Scenario,
    drift: Any,
    estimate: Any,
    series: str,
    stages: int,
) -> Drifting:
    if model.groups or len(model.compartments) > _MOST_COMPARTMENTS:
        raise InputError(
            f"A model that drifts can have {_MOST_COMPARTMENTS} compartments, and no groups. `scenario` fits "
            f"constant parameters of any model."
        )
    drift, estimate = (
        (names,) if isinstance(names, str) else tuple(dict.fromkeys(names)) for names in (drift, estimate)
    )
    for name in drift:
        check_choice("parameter that can drift", name, model.changeable)
    for name in estimate:
        check_choice(
            "constant parameter to estimate", name, [each for each in model.parameters if each not in drift]
        )
    if len(drift) > _MOST_DRIFTING:
        raise InputError(
            f"One series cannot tell {len(drift)} drifting parameters apart. The limit is {_MOST_DRIFTING}."
        )
    if edge := [name for name in (*drift, *estimate) if values[name] in model.limits[name]]:
        raise InputError(
            f"{edge[0]} starts at its limit, {values[edge[0]]:g}. Set it to a likely value inside its range."
        )
    start = {name: np.array([value]) for name, value in values.items()}
    state = np.array(equations.initial_state(model, start))
    if not equations.total(model, state, model.infected)[0] > 0:
        raise InputError(
            "The model starts with nobody infected. Give `initial` a share, whose size is then fitted."
        )
    named = equations.named(
        model, np.maximum(state, 1e-9), np.zeros(1), equations.in_force(model, start, start)
    )
    fastest = max(float(np.max(rate(named) / named[source])) for source, _, rate in model.flows if source)
    # Within a step of Runge and Kutta's method, a rate of 0.7 has an error of 0.1%.
    if (steps := max(math.ceil(fastest / 0.7), 1)) > _MOST_STEPS_A_DAY:
        raise InputError(
            f"A rate of {fastest:.3g} a day is too high for a model that drifts. Merge that compartment with "
            f"the next."
        )
    return Drifting(model, drift, estimate, series, stages, steps)


def _populations(counts: Counts, totals: np.ndarray, given: float | None) -> tuple[np.ndarray, list[str]]:
    known = np.full(len(totals), given or np.nan) if given or counts.population is None else counts.population
    unknown = int(np.isnan(known).sum())
    note = (
        f"{unknown:,} place(s) have no population, so their susceptibles are never used up. --population "
        f"gives a table."
    )
    return np.where(np.isnan(known), _PEOPLE_FOR_A_COUNT * np.maximum(totals, 1000), known), [note] * bool(
        unknown
    )
