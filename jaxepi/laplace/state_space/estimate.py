"""Fits a panel of series, a group to a worker, and gathers the results into one Fit."""

from functools import lru_cache, partial
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxepi.arrays import Flags, Floats, Indices
from jaxepi.batch import over_series
from jaxepi.laplace.fit import Fit, fit_of
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.search.optimum import minimise
from jaxepi.laplace.search.verdict import judge
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.objective import SeriesObjective, Settings, objective_of
from jaxepi.laplace.state_space.shared import fit_shared


def estimate(
    settings: Settings, parameters: Parameters, panel: Panel, effects: Floats, progress: bool, shared: Flags
) -> Fit:
    """`shared` marks the free parameters that are the same for all series."""
    everyone = np.arange(len(panel.lengths))
    over_groups = partial(
        over_series, arrays=everyone, lengths=panel.lengths, progress="Fitting" if progress else None
    )
    if shared.any():
        optimum, verdict, effects = fit_shared(settings, parameters, panel, effects, shared)

        def at_optimum(group: Indices) -> dict[str, Floats]:
            objective, fitted = (
                objective_of(settings, parameters, panel, effects, group),
                np.flatnonzero(np.isfinite(optimum.value[group])),
            )
            objective.evaluate(fitted, optimum.theta[group[fitted]])
            objective.accept(fitted)
            return _paths(settings, objective, verdict.covariance[group], effects.shape[1])

        found = {"optimum": optimum, "verdict": verdict, "paths": over_groups(at_optimum)}
    else:
        found = over_groups(partial(_fit_group, settings, parameters, panel, effects))
    paths = found.pop("paths")

    @lru_cache(maxsize=1)
    def series(index: int) -> Any:
        from jaxepi.laplace.state_space.problem import SeriesProblem  # It needs SciPy.

        rows = jax.tree.map(lambda column: column[index, : panel.lengths[index]], panel.rows)
        steps = paths["effects"][index, : panel.lengths[index]].copy()
        return SeriesProblem(settings, parameters.take([index]), rows, found["optimum"].theta[index], steps)

    return fit_of(
        parameters,
        **found,
        lengths=panel.lengths,
        effects=settings.effect_shape.split(paths["effects"]),
        effects_se=settings.effect_shape.split(paths["effects_se"]),
        states=settings.state_shape.split(paths["states"]),
        states_se=settings.state_shape.split(paths["states_se"]),
        final_covariance=paths["last_covariance"],
        _problem=series,
        shared=tuple(compress(parameters.layout.labels, shared)),
    )


def _fit_group(
    settings: Settings, everyone: Parameters, panel: Panel, effects: Floats, group: Indices
) -> dict[str, Any]:
    parameters = everyone.take(group)
    objective = objective_of(settings, everyone, panel, effects, group)
    scale = None if settings.scale is None else settings.scale[group]
    optimum = minimise(
        objective, parameters.start, parameters.lower, parameters.upper, scale=scale, **settings.limits
    )
    verdict = judge(optimum, parameters.layout.labels)
    return {
        "optimum": optimum,
        "verdict": verdict,
        "paths": _paths(settings, objective, verdict.covariance, effects.shape[1]),
    }


def _paths(
    settings: Settings, objective: SeriesObjective, covariance: Floats, steps: int
) -> dict[str, Floats]:
    count, n = len(covariance), settings.state_shape.size
    paths = {"last_covariance": np.full((count, n, n), np.nan)}
    for name, size in ("effects", settings.effect_shape.size), ("states", n):
        paths |= {name + end: np.full((count, steps, size), np.nan) for end in ("", "_variance")}
    objective.at_best(covariance, paths)
    for name in "effects", "states":
        variance = paths.pop(f"{name}_variance")
        paths[f"{name}_se"] = np.sqrt(np.maximum(variance, 0, out=variance), out=variance)
    return paths
