"""`jaxepi.scenario`: runs the scenarios and whatever else is asked of them."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi.analyses.compartments import result_tables
from jaxepi.analyses.compartments.least import answer, read_question
from jaxepi.analyses.compartments.scenarios import (
    Scenario,
    as_batch,
    changed,
    check_varied,
    chosen_model,
    side_by_side,
)
from jaxepi.analyses.compartments.sweep import sweep_points
from jaxepi.analyses.shared.result import Result, result_of
from jaxepi.entries import as_flag, as_number, as_table, as_whole, flattened
from jaxepi.errors import InputError
from jaxepi.models.compartments.batches import Request, solve_batch
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.tables import read_config

Tables = dict[str, pd.DataFrame]

_DEFAULTS: dict[str, Any] = {
    "model": "seaihrd",
    "days": 730,
    "sweep_sensitivities": False,
    "draws": 1024,
    "level": 0.95,
    "seed": 0,
    "tolerance": 1e-6,
    **dict.fromkeys(("set", "interventions", "scenarios", "sweep", "uncertain", "least", "fit")),
}
_MOST_DAYS = 36_525
_MOST_SENSITIVITIES = 20_000_000


def scenario(
    file: str | os.PathLike[str] | None = None,
    *,
    model: str | CompartmentModel | dict[str, Any] | None = None,
    days: int | None = None,
    set: dict[str, Any] | None = None,
    interventions: Any = None,
    scenarios: Any = None,
    sweep: Any = None,
    sweep_sensitivities: bool | None = None,
    uncertain: dict[str, Any] | None = None,
    draws: int | None = None,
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
        set: values for all scenarios, such as {"delta": 0.6}.
        interventions: changes over time, such as {"lockdown": {"start": 20, "end": 80, "delta": 0.3}}.
        scenarios: each scenario's own values and `interventions`, by its name.
        sweep: lists of values to cross, or a table of points; gives `sweep`.
        sweep_sensitivities: also give every derivative at every point of the sweep.
        uncertain: distributions, such as {"t2": {"uniform": [3, 5]}}; gives `intervals` and `sobol`.
        draws: the size of the sample of uncertain parameters, 1,024 by default.
        least: one or more inverse questions, such as {"change": "delta"}; gives `least`, and perhaps `plan`.
        fit: {"data": counts, "estimate": [names]}; gives `estimates` and `fitted`, and runs with them.
        level: of intervals, 0.95 by default.
        tolerance: the relative error of a step in sweeps and draws, 1e-6 by default.
    """
    given = {name: value for name, value in locals().items() if name in _DEFAULTS and value is not None}
    options = _with_file(file, given)
    chosen = chosen_model(options["model"])
    horizon = as_whole("days", options["days"], 1, _MOST_DAYS)
    many = Request(chosen, horizon, as_number("tolerance", options["tolerance"], 1e-12, 1e-4))
    few = replace(many, derivatives=True, daily=True, few=True)
    level = as_number("level", options["level"], 0.01, 0.9999)
    solve = partial(solve_batch, scheduler=scheduler, progress=progress)
    shared = changed(chosen, chosen.defaults, options["set"], options["interventions"])
    stated = side_by_side(chosen, shared, options["scenarios"])
    tables: Tables = {}
    notes = [
        f"{name} keeps its own {key} = {values[key]:g}, and not the value that was set for all."
        for key in flattened("set", set)
        for name, values in stated.items()
        if values[key] != shared[key]
    ]
    inputs, counts = [file], None

    if options["fit"] is not None:
        from jaxepi.analyses.compartments.fitting import fit_counts

        fitted = fit_counts(chosen, shared, options["fit"], level)
        stated = side_by_side(chosen, fitted.scenario, options["scenarios"])
        tables, notes, counts = fitted.tables, notes + fitted.notes, fitted.counts
        inputs.append(None if counts else options["fit"]["data"])
    if options["sweep"] is not None:
        wanted = as_flag("sweep_sensitivities", options["sweep_sensitivities"])
        tables |= _sweep(replace(many, derivatives=wanted), stated, options["sweep"], solve, notes)
        inputs.append(None if isinstance(options["sweep"], dict) else options["sweep"])
    seed = None
    if options["uncertain"]:
        seed = as_whole("seed", options["seed"], 0, 2**53)
        tables |= _uncertain(many, stated, options, level, seed, solve, notes)
    if options["least"] is not None:
        answers, stated = _least(few, stated, options["least"], notes)
        tables |= answers

    tables = result_tables.stacked({name: _run(few, values) for name, values in stated.items()}) | tables
    notes += [f"{row.scenario}: {row.message}" for row in tables["outcomes"].itertuples() if row.message]
    options |= {"model": _described(options["model"]), "compartments": chosen.compartments}
    options |= {"outcomes": chosen.outcome_names, "load": chosen.load_name}
    return result_of(
        "scenario", tables, options=options, counts=counts, inputs=inputs, seed=seed, notes=notes
    )


def _with_file(file: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Paths in a file are relative to its folder."""
    if file is not None and not isinstance(file, str | os.PathLike):
        raise InputError(
            "The first argument is a TOML file. Give options by name, as in scenario(set={...})."
        )
    stated = {} if file is None else read_config(file)
    model = given.get("model", stated.get("model", _DEFAULTS["model"]))
    for key in stated:
        if key == "parameters" or (key not in _DEFAULTS and key in chosen_model(model).defaults):
            raise InputError(
                f"Put the values of parameters under the heading [set], in place of '{key}' at the top."
            )
    as_table("", stated, _DEFAULTS)
    for table, key in ((stated, "sweep"), (stated.get("fit"), "data")):
        if isinstance(table, dict) and isinstance(table.get(key), str | list):
            table[key] = _beside(Path(str(file)).parent, table[key])
    settings = flattened("set", stated.get("set")) | flattened("set", given.get("set"))
    return _DEFAULTS | stated | given | {"set": settings}


def _beside(folder: Path, source: Any) -> Any:
    if isinstance(source, list):
        return [_beside(folder, item) for item in source]
    return str(folder / source) if os.path.isfile(folder / str(source)) else source


def _described(model: Any) -> Any:
    return model if isinstance(model, str | dict) else {"flows": model.flows, "parameters": model.parameters}


def _run(request: Request, values: Scenario) -> Tables:
    batch = as_batch(values, {})
    solved = solve_batch(request, batch)
    return {
        "outcomes": result_tables.outcome_table(request, batch, solved, {}),
        "sensitivities": result_tables.sensitivity_table(request, batch, solved, {}),
        "daily": result_tables.daily_table(request, solved),
        "parameters": pd.DataFrame({"parameter": list(values), "value": list(values.values())}),
    }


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


def _uncertain(
    request: Request,
    stated: dict[str, Scenario],
    options: Any,
    level: float,
    seed: int,
    solve: Any,
    notes: list[str],
) -> Tables:
    from jaxepi.analyses.compartments.uncertainty import carry_through, draw_pairs

    pairs = draw_pairs(
        request.model, stated, options["uncertain"], as_whole("draws", options["draws"], 8, 2**20), seed
    )
    found = {}
    for name, scenario in stated.items():
        found[name], remarks = carry_through(request, scenario, pairs, level, solve)
        notes += [f"{name}: {remark}" for remark in remarks]
    return result_tables.stacked(found)


def _least(
    request: Request, stated: dict[str, Scenario], least: Any, notes: list[str]
) -> tuple[Tables, dict[str, Scenario]]:
    """The answers, and the scenarios with one more for each answer that needs a change."""
    entries = least if isinstance(least, list | tuple) else [least]
    asked = [(name, read_question(request, stated[name], entry)) for name in stated for entry in entries]
    rows: list[dict[str, Any]] = []
    plans: dict[str, Tables] = {}
    extended = dict(stated)
    for name, question in asked:
        found, plan = answer(request, stated[name], question), None
        needed = found.reachable and found.value != stated[name][question.change]
        if question.weekly and (needed or not found.reachable):
            from jaxepi.analyses.compartments.weekly import weekly_answer

            found, plan = weekly_answer(request, stated[name], question, found)
            needed = found.reachable
        label = f"{'weekly' if question.weekly else 'least'} {question.change}"
        label = label if len(stated) == 1 else f"{name}, {label}"
        label += f" ({len(rows) + 1})" if label in extended else ""
        if needed:
            extended[label] = found.scenario
            plans |= {} if plan is None else {label: {"plan": plan}}
        notes.append(f"{name}: {found.message}")
        rows.append(
            {
                "scenario": name,
                "parameter": question.change,
                "weekly": question.weekly,
                "reachable": found.reachable,
            }
            | {"value": found.value if found.reachable else float("nan"), "outcome": question.outcome}
            | {"target": question.target, "achieved": found.achieved, "answer": label if needed else ""}
            | {"message": found.message}
        )
    return {"least": pd.DataFrame(rows), **result_tables.stacked(plans)}, extended
