"""Fits places, and tries those again that need it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.arrays import Columns, Flags, Floats, Indices
from jaxepi.batch import lane_count
from jaxepi.status import Status

_SAME_NLL = 1e-4
_NARROW_PRIORS = 0.05  # Of their usual width, which all but holds the parameters.


def best_attempts(
    fit: Callable[[Indices, Indices], Columns],
    todo: Indices,
    wanted: Callable[[Columns], Flags],
    found: Columns,
) -> None:
    """Writes into `found` each place's first usable attempt, or a later one without priors that has a lower
    nll.

    `fit(places, attempts)` gives columns with a `status` and an `nll`. `wanted` marks the [attempt, place]
    that should follow the first. Lanes are free when so few places are left, so those all run at once.
    """
    if not todo.size:
        return
    first = fit(todo, np.zeros(len(todo), dtype=int))
    attempts, rows = np.nonzero(wanted(first))
    later = fit(todo[rows], attempts) if rows.size else {}
    for at, row in enumerate(rows):
        is_lower = later["status"][at] <= Status.BOUNDARY and later["nll"][at] < first["nll"][row] - _SAME_NLL
        if is_lower or first["status"][row] > Status.REGULARISED >= later["status"][at]:
            for name, column in first.items():
                column[row] = later[name][at]
    usable = first["status"] <= Status.REGULARISED
    for name in found.keys() & first.keys():
        found[name][todo[usable]] = first[name][usable]
    found["status"][todo] = first["status"]


def fit_series(
    model: Any,
    rows: Columns,
    first_day: Indices,
    effects: Floats | tuple[Floats, ...],
    verdict: Columns,
    params: dict[str, Any],
    fixed: Any = None,
    scale: dict[str, Any] | None = None,
) -> Columns:
    """Fit the places that `verdict` lets through, each from its `first_day` on, and update the verdict.

    `params` and their rough errors in `scale` are numbers, or have one for each place. A place that fails is
    tried again with narrow priors. The result has each parameter and its `_se` [place], and each state and
    its `_se` [place, day, ...], with NaN where there is no estimate.
    """
    places, days = np.shape(effects)[-2:]
    found = {name + end: np.full(places, np.nan) for name in params for end in ("", "_se")} | {
        "nll": np.full(places, np.nan)
    }
    first = {name: np.ravel(value)[0] for name, value in params.items()}
    for name, value in jax.eval_shape(model.initial_state, first, None)._asdict().items():
        shape = (places, days, len(value)) if isinstance(value, tuple) else (places, days, *value.shape)
        found |= {name + end: np.full(shape, np.nan) for end in ("", "_se")}

    def fit(which: Indices, attempts: Indices) -> Columns:
        cells = (which[:, None], (first_day[which, None] + np.arange(days)).clip(max=days - 1))
        width = np.where(attempts, _NARROW_PRIORS, 1.0)
        fit = model.fit(
            {name: np.broadcast_to(value, places)[which] for name, value in params.items()},
            {name: column[cells] for name, column in rows.items()}
            | {"prior_width": np.outer(width, np.ones(days))},
            lengths=days - first_day[which],
            effects=jax.tree.map(lambda each: each[cells], effects),
            fixed=fixed,
            per_series=list(params),
            scale={
                name: np.minimum(2 * width, np.broadcast_to((scale or {}).get(name, 0.5), places)[which])
                for name in params
            },
            hessian="differences",
            max_step=1.0,
            max_evaluations=100,
            tolerance=1e-7,
            lanes=lane_count(),
            progress=False,
        )
        status = np.where(attempts, Status.REGULARISED, Status.CONVERGED)
        columns = fit.params | {"nll": fit.nll, "status": np.where(fit.status, Status.FAILED, status)}
        columns |= {f"{name}_se": values for name, values in fit.params_se.items()}
        # Back from each place's own steps to the days. Days before its first wrap round to the NaNs at its
        # end.
        steps = (np.arange(len(which))[:, None], np.arange(days) - first_day[which, None])
        for end, states in (("", fit.states), ("_se", fit.states_se)):
            for name, values in states._asdict().items():
                parts = (
                    np.moveaxis(np.reshape(values, (len(values), len(which), days)), 0, -1)
                    if isinstance(values, tuple)
                    else values
                )
                columns[name + end] = parts[steps]
        return columns

    def wanted(first: Columns) -> Flags:
        return np.outer([False, True], first["status"] == Status.FAILED)

    status, message = verdict["status"], verdict["message"]
    best_attempts(fit, np.flatnonzero(status == Status.CONVERGED), wanted, found | {"status": status})
    message[status == Status.REGULARISED] = (
        "The usual fit did not settle, so smoothness and noise are held near typical values."
    )
    message[status == Status.FAILED] = (
        "The fit did not settle. Look for lumps or errors in this place's counts."
    )
    return found
