"""Fits a panel of series, a group to a worker, and gathers the results into one Fit."""

from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.batch import groups_by_length, workers
from jaxepi.laplace.fit import Fit
from jaxepi.laplace.parameters import Floats, Indices, Parameters
from jaxepi.laplace.search.optimum import minimise
from jaxepi.laplace.search.verdict import judge
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.objective import Kernels, SeriesObjective
from jaxepi.laplace.state_space.shapes import Shape
from jaxepi.laplace.state_space.stage import FlatModel


class Settings(NamedTuple):
    kernels: Kernels
    limits: dict[str, Any]
    scale: Floats | None  # [series, free]
    model: FlatModel
    state_shape: Shape
    effect_shape: Shape


def estimate(
    settings: Settings, parameters: Parameters, panel: Panel, effects: Floats, progress: bool
) -> Fit:
    fit_group = partial(_fit_group, settings, parameters, panel, effects)
    with workers() as pool:
        groups = groups_by_length(panel.lengths, pool.size)
        if len(groups) == 1:
            fit = fit_group(np.arange(len(panel.lengths)))
        else:
            label, sizes = "Fitting" if progress else None, list(map(len, groups))
            fits = pool.map(fit_group, groups, progress=label, sizes=sizes)
            fit = _joined(fits, np.argsort(np.concatenate(groups)))

    def series(index: int) -> Any:
        from jaxepi.laplace.inference.series_problem import SeriesProblem

        rows = jax.tree.map(lambda column: column[index, : panel.lengths[index]], panel.rows)
        return SeriesProblem(settings, parameters.take([index]), rows, fit[index])

    return replace(fit, _problem=series)


def _fit_group(
    settings: Settings, everyone: Parameters, panel: Panel, effects: Floats, group: Indices
) -> Fit:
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
    return Fit._of(parameters, optimum, verdict, lengths=lengths, **paths)


def _paths(settings: Settings, objective: SeriesObjective, covariance: Floats, steps: int) -> dict[str, Any]:
    """Effects and states. The kernels keep the state before each step; users get the one after it."""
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
    se = np.sqrt(np.maximum(variance, 0, out=variance), out=variance)
    return {
        "effects": settings.effect_shape.split(value[:, :, n:]),
        "effects_se": settings.effect_shape.split(se[:, :, n:]),
        "states": settings.state_shape.split(value[:, :, :n]),
        "states_se": settings.state_shape.split(se[:, :, :n]),
        "final_covariance": final,
    }


def _joined(fits: list[Fit], order: Indices) -> Fit:
    names = [entry.name for entry in fields(Fit) if entry.name != "free" and not entry.name.startswith("_")]
    parts = [{name: getattr(fit, name) for name in names} for fit in fits]
    return replace(fits[0], **jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts))
