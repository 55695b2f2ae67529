"""Fits a panel of series, a group to a worker, and gathers the results into one Fit."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.batch import over_series
from jaxepi.laplace.fit import Fit, fit_of
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.search.optimum import minimise
from jaxepi.laplace.search.verdict import judge
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.objective import SeriesObjective, Settings
from jaxepi.laplace.state_space.problem import SeriesProblem


def estimate(
    settings: Settings, parameters: Parameters, panel: Panel, effects: Floats, progress: bool
) -> Fit:
    fit_group, everyone = (
        partial(_fit_group, settings, parameters, panel, effects),
        np.arange(len(panel.lengths)),
    )
    found = over_series(fit_group, everyone, panel.lengths, progress="Fitting" if progress else None)
    paths = found.pop("paths")

    def series(index: int) -> SeriesProblem:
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
    )


def _fit_group(
    settings: Settings, everyone: Parameters, panel: Panel, effects: Floats, group: Indices
) -> dict[str, Any]:
    parameters = everyone.take(group)
    lengths = panel.lengths[group]
    steps = lengths.max()
    rows = jax.tree.map(lambda column: column[group, :steps], panel.rows)
    objective = SeriesObjective(
        settings.kernels, parameters.elements, rows, lengths, effects[group, :steps], parameters.upper
    )
    scale = None if settings.scale is None else settings.scale[group]
    optimum = minimise(
        objective, parameters.start, parameters.lower, parameters.upper, scale=scale, **settings.limits
    )
    verdict = judge(optimum, parameters.layout.labels)
    count, n = len(group), settings.state_shape.size
    paths = {"last_covariance": np.full((count, n, n), np.nan)}
    for name, size in ("effects", settings.effect_shape.size), ("states", n):
        paths |= {name + end: np.full((count, effects.shape[1], size), np.nan) for end in ("", "_variance")}
    objective.at_best(verdict.covariance, paths)
    for name in "effects", "states":
        variance = paths.pop(f"{name}_variance")
        paths[f"{name}_se"] = np.sqrt(np.maximum(variance, 0, out=variance), out=variance)
    return {"optimum": optimum, "verdict": verdict, "paths": paths}
