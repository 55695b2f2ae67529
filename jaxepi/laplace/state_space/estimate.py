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
    value, variance, final = found.pop("paths")
    n, se = settings.state_shape.size, np.sqrt(np.maximum(variance, 0, out=variance), out=variance)

    def series(index: int) -> SeriesProblem:
        rows = jax.tree.map(lambda column: column[index, : panel.lengths[index]], panel.rows)
        steps = value[index, : panel.lengths[index], n:]
        return SeriesProblem(settings, parameters.take([index]), rows, found["optimum"].theta[index], steps)

    return fit_of(
        parameters,
        **found,
        lengths=panel.lengths,
        effects=settings.effect_shape.split(value[:, :, n:]),
        effects_se=settings.effect_shape.split(se[:, :, n:]),
        states=settings.state_shape.split(value[:, :, :n]),
        states_se=settings.state_shape.split(se[:, :, :n]),
        final_covariance=final,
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
    paths = _paths(settings, objective, verdict.covariance, effects.shape[1])
    return {"optimum": optimum, "verdict": verdict, "paths": paths}


def _paths(settings: Settings, objective: SeriesObjective, covariance: Floats, steps: int) -> Any:
    """States with effects, their variances and the last covariance.

    The kernels keep the state before each step; users get the one after it.
    """
    n, lengths = settings.state_shape.size, objective.lengths
    value, variance = np.full((2, len(lengths), steps, n + settings.effect_shape.size), np.nan)
    final = np.full((len(lengths), n, n), np.nan)
    for series, marginal in objective.at_best(covariance):
        final[series], longest = marginal.last_covariance, lengths[series].max()
        for target, path, last in (
            (value, marginal.path, marginal.last_state),
            (variance, marginal.variance, np.einsum("nii->ni", marginal.last_covariance)),
        ):
            target[series, : longest - 1, :n] = path[:, 1:longest, :n]
            target[series, :longest, n:] = path[:, :longest, n:]
            target[series, lengths[series] - 1, :n] = last
    past_end = np.arange(steps) >= lengths[:, None]
    value[past_end] = variance[past_end] = np.nan
    return value, variance, final
