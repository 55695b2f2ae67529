"""Fits a panel of series, a group to a worker, and carries the parameters' uncertainty into effects and states."""

from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.batch import groups_by_length, workers
from jaxepi.laplace.fit import Fit
from jaxepi.laplace.optimiser import Indices, minimise
from jaxepi.laplace.parameters import Floats, Parameters
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.objective import Kernels, Modes, SeriesObjective
from jaxepi.laplace.state_space.shapes import Shape
from jaxepi.laplace.state_space.stage import FlatModel
from jaxepi.laplace.verdict import judge


class Settings(NamedTuple):
    kernels: Kernels
    optimiser: dict[str, Any]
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
        own = (array[[index]] for array in (parameters.elements, parameters.lower, parameters.upper))
        return SeriesProblem(settings, Parameters(parameters.layout, *own), rows, fit[index])

    return replace(fit, _problem=series)


def _fit_group(
    settings: Settings, everyone: Parameters, panel: Panel, effects: Floats, group: Indices
) -> Fit:
    parameters = Parameters(
        everyone.layout, everyone.elements[group], everyone.lower[group], everyone.upper[group]
    )
    lengths = panel.lengths[group]
    steps = lengths.max()
    rows = jax.tree.map(lambda column: column[group, :steps], panel.rows)
    objective = SeriesObjective(
        settings.kernels, parameters.elements, rows, lengths, effects[group, :steps], parameters.upper
    )
    optimum = minimise(objective, parameters.start, parameters.lower, parameters.upper, **settings.optimiser)
    verdict = judge(optimum, parameters.layout.labels)
    with np.errstate(all="ignore"):  # Steps past a series' end hold anything.
        paths = _paths(settings, objective.best, verdict.covariance, lengths, effects.shape[1])
    return Fit._of(parameters, optimum, verdict, lengths=lengths, **paths)


def _paths(
    settings: Settings, best: Modes, covariance: Floats, lengths: Indices, steps: int
) -> dict[str, Any]:
    """Effects and states with standard errors: the variance given the parameters, plus the delta method's."""
    n, count, marginal = settings.state_shape.size, len(lengths), best.marginal
    sensitivity = marginal.sensitivity.reshape(count, marginal.variance[0].size, covariance.shape[1])
    carried = np.einsum("nip,nip->ni", sensitivity @ covariance, sensitivity).reshape(marginal.variance.shape)
    upper = np.triu_indices(n)
    final = np.zeros((count, n, n))
    final[:, upper[0], upper[1]] = final[:, upper[1], upper[0]] = marginal.last_spread.covariance
    final += marginal.last_spread.sensitivity @ covariance @ marginal.last_spread.sensitivity.swapaxes(1, 2)

    def spread_out(path: Floats, last_state: Floats) -> tuple[Any, Any]:
        """The kernels keep the state before each step; users get the one after it."""
        after = np.empty((count, steps, path.shape[2]))
        after[:, : path.shape[1] - 1, :n] = path[:, 1:, :n]
        after[:, : path.shape[1], n:] = path[:, :, n:]
        after[np.arange(count), lengths - 1, :n] = last_state
        after[np.arange(steps) >= lengths[:, None]] = np.nan
        return settings.state_shape.split(after[:, :, :n]), settings.effect_shape.split(after[:, :, n:])

    states, effects = spread_out(best.path, marginal.last_state)
    variances = (marginal.variance + carried, np.einsum("nii->ni", final))
    states_se, effects_se = spread_out(*(np.sqrt(np.maximum(variance, 0)) for variance in variances))
    return {
        "effects": effects,
        "effects_se": effects_se,
        "states": states,
        "states_se": states_se,
        "final_covariance": final,
    }


def _joined(fits: list[Fit], order: Indices) -> Fit:
    names = [entry.name for entry in fields(Fit) if entry.name != "free" and not entry.name.startswith("_")]
    parts = [{name: getattr(fit, name) for name in names} for fit in fits]
    return replace(fits[0], **jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts))
