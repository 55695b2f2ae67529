"""`jaxepi.scenario`: runs the scenarios and whatever else is asked of them."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi.analyses.compartments import result_tables
from jaxepi.analyses.compartments.answers import Tables, least_tables
from jaxepi.analyses.compartments.remarks import remarks
from jaxepi.analyses.compartments.scenarios import (
    Scenario,
    as_batch,
    by_entry,
    changed,
    check_varied,
    chosen_model,
    described,
    names_file,
    side_by_side,
)
from jaxepi.analyses.compartments.sweep import sweep_points
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.entries import as_date, as_flag, as_number, as_table, as_whole, flattened
from jaxepi.errors import InputError
from jaxepi.models.compartments.batches import Request, solve_batch
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.tables import read_config

_DEFAULTS: dict[str, Any] = {
    "model": "seaihrd",
    "days": 730,
    "sweep_sensitivities": False,
    "level": 0.95,
    "seed": 0,
    "tolerance": 1e-6,
    **dict.fromkeys(
        (
            "set",
            "interventions",
            "scenarios",
            "sweep",
            "uncertain",
            "least",
            "fit",
            "start_date",
            "runs",
            "draws",
        )
    ),
}
_MOST_DAYS = 36_525
_MOST_SENSITIVITIES = 20_000_000


def scenario(
    file: str | os.PathLike[str] | None = None,
    *,
    model: str | CompartmentModel | dict[str, Any] | None = None,
    days: int | None = None,
    start_date: Any = None,
    set: dict[str, Any] | None = None,
    interventions: Any = None,
    scenarios: Any = None,
    sweep: Any = None,
    sweep_sensitivities: bool | None = None,
    uncertain: dict[str, Any] | None = None,
    draws: int | None = None,
    runs: int | None = None,
    least: Any = None,
    fit: dict[str, Any] | None = None,
    level: float | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Run a compartment model, giving `outcomes`, `sensitivities`, `daily` and `parameters`.

    Each option can also stand in the TOML `file`. One given here replaces the file's; `set` adds to it.

    Args:
        model: "seaihrd" (the default), "sir", "seir" or a `CompartmentModel`.
        days: the horizon, 730 by default.
        start_date: the date of day 0, so that interventions can have dates. A fit has its own.
        set: values for all scenarios, such as {"delta": 0.6}.
        interventions: changes over time, such as {"lockdown": {"start": 20, "end": 80, "delta": 0.3}}.
        scenarios: each scenario's own values and `interventions`, by its name.
        sweep: lists of values to cross, or a table of points; gives `sweep`.
        sweep_sensitivities: also give every derivative at every point of the sweep.
        uncertain: distributions, such as {"t2": {"uniform": [3, 5]}}; gives `intervals` and `sobol`.
        draws: the size of the sample of uncertain parameters, 1,024 by default, and 256 for a fit alone.
        runs: so many stochastic runs in whole people; gives `runs`, `run_bands` and `extinction`.
        least: one or more inverse questions, such as {"change": "delta"}; gives `least`, and perhaps `plan`.
        fit: {"data": counts, "estimate": [names]}; gives `estimates` and `fitted`, and runs with them and
            their uncertainty.
        level: of intervals, 0.95 by default.
        tolerance: the relative error of a step in sweeps and draws, 1e-6 by default.
    """
    given = {name: value for name, value in locals().items() if name in _DEFAULTS and value is not None}
    options = with_file(file, given)
    chosen = chosen_model(options["model"])
    horizon = as_whole("days", options["days"], 1, _MOST_DAYS)
    many = Request(chosen, horizon, as_number("tolerance", options["tolerance"], 1e-12, 1e-4))
    few = replace(many, derivatives=True, daily=True, few=True)
    level = as_number("level", options["level"], 0.01, 0.9999)
    solve = partial(solve_batch, scheduler=scheduler, progress=progress)
    origin, seen = (
        None if options["start_date"] is None else as_date("start_date", options["start_date"]),
        None,
    )
    if options["fit"] is not None:
        from jaxepi.analyses.compartments.observations import ENTRIES, observations

        fit = ({"start": origin} if origin else {}) | as_table("fit", options["fit"], ENTRIES)
        seen = observations(chosen, fit)
        if origin and seen.start is not None and seen.start.date() != origin:
            raise InputError(
                "start_date and fit.start both give the date of day 0, and they differ. Keep one."
            )
        origin = origin if seen.start is None else seen.start.date()
    shared = changed(chosen, chosen.defaults, options["set"], options["interventions"], origin)
    stated = side_by_side(chosen, shared, options["scenarios"], origin)
    tables: Tables = {}
    notes = [
        f"{name} keeps its own {key} = {values[key]:g}, and not the value that was set for all."
        for key in by_entry(chosen, set)
        for name, values in stated.items()
        if values[key] != shared[key]
    ]
    inputs, usual, of_fit, pairs = [file], chosen.defaults, {}, {}
    seed = as_whole("seed", options["seed"], 0, 2**53)
    draws = as_whole("draws", options["draws"] or (1024 if options["uncertain"] else 256), 8, 2**20)

    if fit is not None and seen is not None:
        from jaxepi.analyses.compartments.fitting import fit_counts

        fitted = fit_counts(chosen, shared, fit, seen, level)
        stated = side_by_side(chosen, fitted.scenario, options["scenarios"], origin)
        tables, notes, usual = (
            fitted.tables,
            notes + fitted.notes,
            usual | {key: value for key, value in fitted.scenario.items() if value != shared[key]},
        )
        inputs.append(None if seen.counts else fit["data"])
        sample = (
            {key: values.reshape(2, draws) for key, values in fitted.draw(2 * draws, seed).items()}
            if fitted.draw
            else {}
        )
        # A scenario that sets an estimated value itself means that value.
        of_fit = {
            name: {key: pair for key, pair in sample.items() if values[key] == fitted.scenario[key]}
            for name, values in stated.items()
        }
    if options["sweep"] is not None:
        wanted = as_flag("sweep_sensitivities", options["sweep_sensitivities"])
        tables |= _sweep(replace(many, derivatives=wanted), stated, options["sweep"], solve, notes)
        inputs.append(None if isinstance(options["sweep"], dict) else options["sweep"])
    if options["uncertain"] or any(of_fit.values()):
        from jaxepi.analyses.compartments.uncertainty import carry_through, draw_pairs

        pairs = draw_pairs(chosen, stated, options["uncertain"], draws, seed) if options["uncertain"] else {}
        found = {
            name: carry_through(many, values, pairs, of_fit.get(name, {}), level, solve)
            for name, values in stated.items()
            if pairs or of_fit[name]
        }
        tables |= result_tables.stacked({name: own for name, (own, _) in found.items()})
        notes += [f"{name}: {remark}" for name, (_, said) in found.items() for remark in said]
    asked = list(stated)
    if options["least"] is not None:
        samples = {
            name: {key: pair[0] for key, pair in (of_fit.get(name, {}) | pairs).items()} for name in stated
        }
        answers, stated = least_tables(few, many, stated, options["least"], origin, samples, level, notes)
        tables |= answers

    runs = None if options["runs"] is None else as_whole("runs", options["runs"], 1, 1_000_000)
    results = {name: _run(few, values, runs, level, seed) for name, values in stated.items()}
    for name in asked:
        notes += [
            f"{name}: {remark}"
            for remark in remarks(chosen, stated[name], usual, horizon, results[name]["sensitivities"])
        ]
    tables = result_tables.stacked(results) | tables
    for table in tables.values() if origin else ():
        if "day" in table and "date" not in table:
            table["date"] = pd.Timestamp(origin) + pd.to_timedelta(table["day"], "D")
    notes += [f"{row.scenario}: {row.message}" for row in tables["outcomes"].itertuples() if row.message]
    options |= {
        "model": described(options["model"]),
        "compartments": chosen.kinds,
        "draws": draws,
        "start_date": origin,
    }
    options |= {
        "outcomes": chosen.outcome_names,
        "load": chosen.load_name,
        "susceptible": chosen.fully_susceptible,
        "labels": chosen.labels,
    }
    is_random = runs or "draws" in tables
    return result_of(
        "scenario",
        tables,
        options=options,
        counts=seen and seen.counts,
        inputs=inputs,
        seed=seed if is_random else None,
        notes=notes,
    )


def with_file(file: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Paths in a file are relative to its folder."""
    if file is not None and not isinstance(file, str | os.PathLike):
        raise InputError(
            "The first argument is a TOML file. Give options by name, as in scenario(set={...})."
        )
    stated = {} if file is None else _beside(Path(file).parent, read_config(file))
    model = given.get("model", stated.get("model", _DEFAULTS["model"]))
    for key in stated:
        if key == "parameters" or (key not in _DEFAULTS and key in chosen_model(model).defaults):
            raise InputError(
                f"Put the values of parameters under the heading [set], in place of '{key}' at the top."
            )
    as_table("", stated, _DEFAULTS)
    groups = chosen_model(model).groups
    settings = flattened("set", stated.get("set"), groups) | flattened("set", given.get("set"), groups)
    return _DEFAULTS | stated | given | {"set": settings}


def _beside(folder: Path, source: Any) -> Any:
    if isinstance(source, list):
        return [_beside(folder, item) for item in source]
    if isinstance(source, dict):
        return {
            key: _beside(folder, item)
            if names_file(item) or key in ("sweep", "data") or not isinstance(item, str)
            else item
            for key, item in source.items()
        }
    return str(folder / source) if isinstance(source, str) and os.path.isfile(folder / source) else source


def _run(request: Request, values: Scenario, runs: int | None, level: float, seed: int) -> Tables:
    batch = as_batch(values, {})
    solved = solve_batch(request, batch)
    tables = {
        "outcomes": result_tables.outcome_table(request, batch, solved, {}),
        "sensitivities": result_tables.sensitivity_table(request, batch, solved, {}),
        "daily": result_tables.daily_table(request, solved),
        "parameters": pd.DataFrame({"parameter": list(values), "value": list(values.values())}),
    }
    if request.model.groups:
        tables |= result_tables.group_tables(request.model, batch, solved)
    if runs and not solved.messages[0]:
        from jaxepi.analyses.compartments.chance import run_tables

        tables |= run_tables(request.model, values, solved.daily[..., 0], runs, level, seed)
    return tables


def _sweep(request: Request, stated: dict[str, Scenario], sweep: Any, solve: Any, notes: list[str]) -> Tables:
    points = sweep_points(sweep)
    for name, values in points.items():
        check_varied(request.model, stated, name, values)
    rows = len(values) * len(request.model.outcome_names) * sum(map(len, stated.values()))
    if request.derivatives and rows > _MOST_SENSITIVITIES:
        raise InputError(f"The sweep's sensitivities would pass the limit of {_MOST_SENSITIVITIES:,} rows.")
    found = {}
    for name, scenario in stated.items():
        batch = as_batch(scenario, points)
        solved = solve(request, batch)
        found[name] = {"sweep": result_tables.outcome_table(request, batch, solved, points)}
        if request.derivatives:
            found[name]["sweep_sensitivities"] = result_tables.sensitivity_table(
                request, batch, solved, points
            )
    tables = result_tables.stacked(found)
    flagged = tables["sweep"][tables["sweep"]["status"] != "converged"]
    for status, messages in flagged.groupby("status")["message"]:
        share = f"{len(messages):,} of {len(tables['sweep']):,}"
        notes.append(f"Sweep: {share} points are '{status}', as in: {messages.iloc[0]}")
    return tables
