"""What the analyses of new counts share: checks, chunks of places, and fits of series that start apart."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.status import Status, labels
from jaxepi.tables.cleaning import CHANGES
from jaxepi.tables.counts import Counts, Stream
from jaxepi.tables.gaps import Floats

Arrays = dict[str, NDArray]

_CELLS_IN_A_CHUNK = 250_000
_NARROW_PRIORS = 0.05


@dataclass
class Estimates:
    """Columns [place] and [place, day] (rows are written where `keep` holds), and [place, week, quantile]."""

    places: Arrays
    daily: Arrays
    keep: NDArray[np.bool_]
    forecast: Floats | None = None


def need_stream(counts: Counts, name: str, command: str) -> Stream:
    if name not in counts.streams:
        raise InputError(
            f"{command} needs {name}, and the input has none. Add their file, or name their column "
            f"with --{name}-column."
        )
    return counts.streams[name]


def need_days(counts: Counts, method: str, instead: str) -> None:
    if counts.period_days != 1:
        raise InputError(
            f"The {method} method needs daily counts, and these are weekly. Use --method {instead}."
        )


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    if not (
        isinstance(value, int | float | np.number)
        and lowest <= value <= highest
        and float(value).is_integer()
    ):
        raise InputError(f"{name} must be a whole number of days from {lowest} to {highest}; it is {value}.")
    return int(value)


def verdicts(places: int, *shortfalls: tuple[Any, str]) -> Arrays:
    """Status and message: too little data, for the first reason that holds, and otherwise converged."""
    status, message = np.full(places, Status.CONVERGED.value), np.full(places, "", dtype=object)
    for falls_short, reason in reversed(shortfalls):
        status[falls_short], message[falls_short] = Status.TOO_LITTLE_DATA, reason
    return {"status": status, "message": message}


def over_places(
    estimate: Callable[[dict[str, Stream]], Estimates],
    streams: Mapping[str, Stream],
    *,
    compiled: bool,
    scheduler: str | None,
    progress: bool,
) -> Estimates:
    """Estimate a chunk of places at a time. A method that is not `compiled` ends before JAX could load."""
    started = np.maximum.accumulate(next(iter(streams.values())).new > 0, axis=1)

    def chunk(rows: NDArray) -> dict[str, Stream]:
        return {name: stream.take(rows, slice(None)) for name, stream in streams.items()}

    if compiled or scheduler is not None:
        from jaxepi.batch import groups_by_length, workers

        with workers(scheduler) as pool:
            # A place with no counts still has its days to clean and store.
            groups = groups_by_length(started.sum(axis=1) + started.shape[1] // 8 + 1, pool.size)
            label, sizes = "Fitting places" if progress else None, [len(rows) for rows in groups]
            parts = pool.map(estimate, map(chunk, groups), progress=label, sizes=sizes)
    else:
        groups = np.array_split(np.arange(len(started)), -(-started.size // _CELLS_IN_A_CHUNK))
        parts = [estimate(chunk(rows)) for rows in groups]
    back = np.argsort(np.concatenate(groups))

    def joined(arrays: list[Any]) -> Any:
        if isinstance(arrays[0], dict):
            return {name: joined([columns[name] for columns in arrays]) for name in arrays[0]}
        return None if arrays[0] is None else np.concatenate(arrays)[back]

    return Estimates(**joined([vars(part) for part in parts]))


def fit_series(
    model: Any,
    rows: Arrays,
    first_day: NDArray,
    effects: Floats,
    verdict: Arrays,
    params: dict[str, float],
    *,
    fixed: dict[str, bool] | None = None,
) -> Arrays:
    """Fit the places that `verdict` lets through, each from its `first_day` on, and update the verdict.

    A place that fails is tried again with narrow priors. The result has each parameter
    [place], and each state and its `_se` [place, day, ...], with NaN where there is no estimate.
    """
    from jaxepi.batch import lane_count

    places, days = effects.shape
    state = model.initial_state(params, None)
    found = {name: np.full(places, np.nan) for name in params}
    for name, value in state._asdict().items():
        found |= {name + end: np.full((places, days, *np.shape(value)), np.nan) for end in ("", "_se")}

    todo = np.flatnonzero(verdict["status"] == Status.CONVERGED)
    for retry in (False, True):
        if not todo.size:
            break
        day = first_day[todo, None] + np.arange(days)
        cells = (todo[:, None], day.clip(max=days - 1))
        fit = model.fit(
            params,
            {name: column[cells] for name, column in rows.items()}
            | {"prior_width": np.full(day.shape, _NARROW_PRIORS if retry else 1.0)},
            lengths=days - first_day[todo],
            effects=effects[cells],
            fixed=fixed,
            scale=dict.fromkeys(params, _NARROW_PRIORS if retry else 0.5),
            hessian="differences",
            max_step=1.0,
            max_evaluations=100,
            tolerance=1e-7,
            lanes=lane_count(),
        )
        good = fit.status == Status.CONVERGED
        for name in params:
            found[name][todo[good]] = fit.params[name][good]
        series, step = np.nonzero(good[:, None] & (day < days))
        for end, states in (("", fit.states), ("_se", fit.states_se)):
            for name, values in states._asdict().items():
                found[name + end][todo[series], day[series, step]] = values[series, step]
        if retry:
            verdict["status"][todo] = np.where(good, Status.REGULARISED, Status.FAILED)
            verdict["message"][todo] = np.where(
                good,
                "The usual fit did not settle, so smoothness and noise are held near typical values.",
                "The fit did not settle. Look for lumps or errors in this place's counts.",
            )
        todo = todo[~good]
    return found


def scored_reports(new: Floats, span: NDArray, exposure: Floats, squares: Floats) -> Arrays:
    """Each report on the middle one of its days, with their summed `exposure` (and sum of its squares)."""
    place, day = np.nonzero(~np.isnan(new) & (exposure > 0))
    middle = (place, (day - span[place, day] // 2).clip(0))
    rows = {"count": np.full(new.shape, np.nan), "exposure": np.ones(new.shape), "days": np.ones(new.shape)}
    rows["count"][middle], rows["exposure"][middle] = new[place, day], exposure[place, day]
    # A sum of days is less overdispersed than one day: this many times the size.
    effective = exposure[place, day] ** 2 / np.maximum(squares[place, day], 1e-300)
    rows["days"][middle] = effective.clip(1, span[place, day])
    return rows


def places_table(counts: Counts, stream: Stream, columns: Arrays) -> pd.DataFrame:
    """Status first and the cleaning last."""
    columns = dict(columns)
    head = {"status": labels(columns.pop("status")), "message": columns.pop("message")}
    if counts.population is not None:
        head["population"] = counts.population
    changes = {name: columns.pop(name) for name in CHANGES}
    return counts._place_table({**head, "total": np.nansum(stream.new, axis=1), **columns, **changes})


def cleaning_notes(columns: Arrays) -> list[str]:
    what = ("falling totals", "frozen runs", "backlogs", "opening totals")
    touched = [
        f"{kind} in {count:,} place{'s' * (count > 1)}"
        for kind, name in zip(what, CHANGES, strict=True)
        if (count := int(np.count_nonzero(columns[name])))
    ]
    if not touched:
        return []
    return [f"Mended {', '.join(touched)}. The places table has the amounts; --no-clean turns this off."]
