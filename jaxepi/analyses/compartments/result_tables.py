"""Solved scenarios as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.models.compartments import equations
from jaxepi.models.compartments.batches import Batch, Request, Solutions, differentiated
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.solver.outcomes import PER_MILLION
from jaxepi.status import Status, labels

_AT_START = "The load is highest on day 0 and so has no peak within the horizon."
_AT_END = "The load is still rising on the last day, so the true peak is later and higher. Raise --days."
_SAME_DAY = 1e-7


def outcome_table(
    request: Request, values: Batch, solved: Solutions, varied: Mapping[str, Any]
) -> pd.DataFrame:
    peak, day = solved.outcomes[-2:]
    at_start, at_end, failed = day <= _SAME_DAY, day >= request.days - _SAME_DAY, solved.messages != ""
    message = solved.messages.copy()
    message[at_start], message[at_end] = _AT_START, _AT_END
    status = np.select([failed, at_start | at_end], [Status.FAILED, Status.BOUNDARY], Status.CONVERGED)
    r0, r_control = solved.reproduction
    columns = {**varied, **dict(zip(request.model.outcome_names, solved.outcomes, strict=True))}
    columns["peak_at_edge"] = at_start | at_end
    if np.isfinite(values["capacity"]).any():
        columns["over_capacity"] = peak > values["capacity"]
    columns |= {"r0": r0, "r_control": r_control, "herd_immunity_percent": 100 * (1 - 1 / np.maximum(r0, 1))}
    return pd.DataFrame(columns | {"status": labels(status), "message": message})


def sensitivity_table(
    request: Request, values: Batch, solved: Solutions, varied: Mapping[str, Any]
) -> pd.DataFrame:
    """An elasticity is the percentage change in the outcome for one per cent more of the parameter."""
    names, outcomes = differentiated(values), request.model.outcome_names
    derivative = np.ascontiguousarray(np.moveaxis(solved.derivatives, -1, 0))
    value = np.stack([values[name] for name in names], axis=1)[:, None]
    level = np.where(solved.outcomes == 0, np.nan, solved.outcomes).T[..., None]
    outcome, parameter = np.tile(np.indices(derivative.shape[1:], np.int16).reshape(2, -1), len(derivative))
    columns = {name: np.repeat(points, derivative[0].size) for name, points in varied.items()}
    columns |= {"outcome": pd.Index(outcomes).take(outcome), "parameter": pd.Index(names).take(parameter)}
    # Adding zero turns -0.0 into 0.0.
    columns |= {"derivative": derivative.ravel() + 0, "elasticity": (derivative * value / level).ravel() + 0}
    return pd.DataFrame(columns, copy=False)


def daily_series(model: CompartmentModel, solved: Solutions) -> dict[str, Any]:
    """Each is [day, scenario]."""
    states, rt = solved.daily[:-1], solved.daily[-1]
    load = PER_MILLION * equations.total(model, states, model.peak)
    return equations.kind_totals(model, states) | {
        model.load_name: load,
        "rt": rt,
    }


def daily_table(request: Request, solved: Solutions) -> pd.DataFrame:
    series = {name: values[:, 0] for name, values in daily_series(request.model, solved).items()}
    return pd.DataFrame({"day": np.arange(request.days + 1), **series})


def group_tables(model: CompartmentModel, values: Batch, solved: Solutions) -> dict[str, pd.DataFrame]:
    """Of one scenario, in shares of each group's own people. A group's peak is that of its whole days."""
    states, sizes = solved.daily[:-1, :, 0], equations.group_shares(model, 1)
    kinds = {name: shares / sizes for name, shares in equations.by_kind(model, states).items()}
    load, days = (
        PER_MILLION * np.sum([kinds[name] for name in model.peak], axis=0),
        np.arange(states.shape[1]),
    )
    start = equations.by_name(model, np.array([values[name][0] for name in model.defaults]))
    found = [
        *equations.final_outcomes(model, states[:, -1], start, by_group=True),
        load.max(axis=1),
        load.argmax(axis=1),
    ]
    outcomes = {
        "group": model.groups,
        "population": start["population"] * sizes[:, 0],
        **dict(zip(model.outcome_names, found, strict=True)),
    }
    daily = {"group": np.repeat(model.groups, len(days)), "day": np.tile(days, len(sizes))}
    daily |= {name: shares.ravel() for name, shares in (kinds | {model.load_name: load}).items()}
    return {"outcomes_by_group": pd.DataFrame(outcomes), "daily_by_group": pd.DataFrame(daily)}


def stacked(by_scenario: Mapping[str, Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Each kind of table, with the scenarios one under another and their names in the first column."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for name, tables in by_scenario.items():
        for kind, table in tables.items():
            table.insert(0, "scenario", pd.Index([name]).take(np.zeros(len(table), int)))
            parts.setdefault(kind, []).append(table)
    return {kind: pd.concat(tables, ignore_index=True) for kind, tables in parts.items()}
