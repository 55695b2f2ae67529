"""Interventions as periods of constant parameters. The same code serves NumPy and JAX arrays.

An intervention NAME is described by the values `NAME.start`, `NAME.PARAMETER` for each parameter that it
sets, and perhaps `NAME.end` or `NAME.duration`. Where two set the same parameter, the one that began later
holds.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.models.compartments.model import CompartmentModel

TIMING = ("start", "end", "duration")


class Schedule(NamedTuple):
    start: Any  # [parameter, scenario]
    current: Any  # [parameter, period, scenario]
    edges: Any  # [period + 1, scenario]
    in_force: dict[str, Any]  # for each parameter value, the periods in which it holds
    moves: dict[str, list[Any]]  # for each date, the periods whose first day moves with it


def intervention_names(values: Mapping[str, Any]) -> list[str]:
    return [name.removesuffix(".start") for name in values if name.endswith(".start")]


def period_count(values: Mapping[str, Any]) -> int:
    return 1 + sum(name.partition(".")[2] in TIMING for name in values)


def schedule(
    model: CompartmentModel, values: Mapping[str, Any], days: float, periods: int, xp: Any = np
) -> Schedule:
    """`values` are arrays over scenarios. Periods beyond those needed are empty and come last."""
    names = intervention_names(values)
    zero = xp.zeros_like(values["population"])
    # Ends come first, so that on a shared day one intervention stops before the next begins.
    dates = {(name, "end"): values[f"{name}.end"] for name in names if f"{name}.end" in values}
    for name in names:
        if f"{name}.duration" in values:
            dates[name, "end"] = values[f"{name}.start"] + values[f"{name}.duration"]
    dates |= {(name, "start"): values[f"{name}.start"] for name in names}
    unsorted = xp.stack([zero - 1, *dates.values(), *[zero + xp.inf] * (periods - len(dates))])
    order = xp.argsort(unsorted, axis=0, stable=True)
    edges = xp.take_along_axis(unsorted, order, axis=0)
    opens = dict(zip(dates, xp.argsort(order, axis=0)[1:, None], strict=False))
    period = xp.arange(periods)[:, None]

    start = _stacked([values[parameter] for parameter in model.defaults], xp)
    changed, in_force = {}, dict.fromkeys(model.defaults, np.ones((periods, len(zero)), bool))
    for row, parameter in enumerate(model.defaults):
        if not (setters := [name for name in names if f"{name}.{parameter}" in values]):
            continue
        latest = xp.zeros((periods, len(zero)), int)
        for name in setters:
            active = (period >= opens[name, "start"]) & (period < opens.get((name, "end"), periods))
            latest = xp.where(active, xp.maximum(latest, opens[name, "start"]), latest)
        in_force[parameter] = latest == 0
        value = xp.broadcast_to(values[parameter], latest.shape)
        for name in setters:
            in_force[f"{name}.{parameter}"] = latest == opens[name, "start"]
            value = xp.where(in_force[f"{name}.{parameter}"], values[f"{name}.{parameter}"][None], value)
        changed[row] = value
    current = _with_rows(xp.repeat(start[:, None], periods, axis=1), changed, xp)

    moved = {key: (period == opens[key]) & (date < days)[None] for key, date in dates.items()}
    moves = {f"{name}.start": [moved[name, "start"]] for name in names}
    for name in names:
        if f"{name}.duration" in values:
            moves[f"{name}.start"].append(moved[name, "end"])
            moves[f"{name}.duration"] = [moved[name, "end"]]
        elif f"{name}.end" in values:
            moves[f"{name}.end"] = [moved[name, "end"]]
    edges = xp.where(edges < 0, 0, xp.where(edges > days, days, edges))
    return Schedule(start, current, edges, in_force, moves)


def _stacked(rows: list[Any], xp: Any) -> Any:
    """Constants go in as one array, since a matrix has hundreds."""
    traced = {at: row for at, row in enumerate(rows) if not isinstance(row, np.ndarray)}
    return _with_rows(
        xp.asarray(np.stack([np.zeros(row.shape) if at in traced else row for at, row in enumerate(rows)])),
        traced,
        xp,
    )


def _with_rows(array: Any, rows: dict[int, Any], xp: Any) -> Any:
    if rows and xp is np:
        array[list(rows)] = list(rows.values())
    elif rows:
        return array.at[np.array(list(rows))].set(xp.stack(list(rows.values())))
    return array


def gradient_of(
    model: CompartmentModel, plan: Schedule, name: str, by_start: Any, by_current: Any, by_edge: Any
) -> Any:
    """Derivatives [outcome, scenario] in one named value, from those in the schedule's three arrays."""
    if name in plan.moves:
        return sum(np.where(periods, by_edge, 0).sum(axis=1) for periods in plan.moves[name])
    row = list(model.defaults).index(name.rpartition(".")[2])
    through_periods = np.where(plan.in_force[name], by_current[:, row], 0).sum(axis=1)
    return through_periods if "." in name else through_periods + by_start[:, row]
