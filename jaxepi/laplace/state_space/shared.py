"""Parameters that all series share, beside each one's own, in one likelihood.

At given shared values the series are independent, so the search for those sees a profile likelihood, of which
each evaluation is one batch of fits. Its Hessian is a sum of Schur complements, one for each series.
"""

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxepi.arrays import Flags, Floats, Indices
from jaxepi.batch import over_series
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.search.examination import Shape
from jaxepi.laplace.search.optimum import Optimum, minimise
from jaxepi.laplace.search.verdict import Verdict, judge
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.objective import Settings, objective_of
from jaxepi.status import Status

_MOST_ROUNDS = 5  # Each leaves out the series that failed in the one before.


class _Fits(NamedTuple):
    """Of each series' own parameters."""

    optimum: Optimum
    verdict: Verdict
    effects: Floats


def fit_shared(
    settings: Settings, parameters: Parameters, panel: Panel, effects: Floats, shared: Flags
) -> _Fits:
    """A series whose own fit fails has no say in the shared values."""
    profile = _Profile(settings, parameters, panel, effects, shared)
    bounds = parameters.lower[:, shared].max(axis=0)[None], parameters.upper[:, shared].min(axis=0)[None]
    values = parameters.start[:1, shared]
    for _ in range(_MOST_ROUNDS):
        common = minimise(profile, values, *bounds, **settings.limits)
        values, is_sound = common.theta, profile.best.verdict.status != Status.FAILED
        if not is_sound.any() or (is_sound == profile.counted).all():
            break
        profile.counted = is_sound
    labels, (optimum, own, effects) = list(compress(parameters.layout.labels, shared)), profile.best
    verdict = judge(common, labels)
    moves = profile.moves() + np.eye(len(shared))[:, shared]
    covariance = own.covariance + moves @ verdict.covariance[0] @ moves.mT
    se = np.where(np.isnan(own.se), np.nan, np.sqrt(np.einsum("nii->ni", covariance)))
    se[:, shared] = np.where(is_sound[:, None], verdict.se, np.nan)
    is_worse = verdict.status[0] > own.status
    message = np.where(is_worse, f"Of the shared parameters: {verdict.message[0]}", own.message)
    return _Fits(
        optimum, Verdict(np.maximum(own.status, verdict.status[0]), message, covariance, se), effects
    )


class _Profile:
    def __init__(
        self, settings: Settings, parameters: Parameters, panel: Panel, effects: Floats, shared: Flags
    ) -> None:
        self._settings, self._parameters, self._panel, self._shared = settings, parameters, panel, shared
        self.best = self._latest = self._fit(parameters.start, effects, settings.scale)
        self.counted = np.isfinite(self.best.optimum.value)

    def _fit(self, start: Floats, effects: Floats, scale: Floats | None) -> _Fits:
        everyone = np.arange(len(start))
        return over_series(partial(self._fit_group, start, effects, scale), everyone, self._panel.lengths)

    def _fit_group(self, starts: Floats, every_effect: Floats, scale: Floats | None, group: Indices) -> _Fits:
        parameters, start, effects = self._parameters, starts[group], every_effect[group]
        objective = objective_of(self._settings, parameters, self._panel, every_effect, group)
        lower, upper = (
            np.where(self._shared, start, bound[group]) for bound in (parameters.lower, parameters.upper)
        )
        scale = None if scale is None else scale[group]
        optimum = minimise(
            objective, np.clip(start, lower, upper), lower, upper, scale=scale, **self._settings.limits
        )
        effects[:, : objective.effects.shape[1]] = objective.effects[objective.best]
        verdict = judge(
            optimum._replace(shapes=np.where(self._shared, Shape.CURVED, optimum.shapes)),
            parameters.layout.labels,
        )
        return _Fits(optimum, verdict, effects)

    def moves(self) -> Floats:
        """[series, free, shared]: how each series' own estimates follow the shared values."""
        optimum, verdict, _ = self.best
        return -np.nan_to_num(verdict.covariance) @ np.nan_to_num(optimum.hessian[:, :, self._shared])

    def evaluate(self, which: Indices, values: Floats) -> tuple[Floats, Floats]:
        """One that ran off to a boundary starts afresh, since it could not come back from level ground."""
        optimum, verdict, effects = self.best
        if (change := values[0] - optimum.theta[0, self._shared]).any():
            start = optimum.theta + np.clip(self.moves() @ change, -1.0, 1.0)
            start = np.where((verdict.status == Status.CONVERGED)[:, None], start, self._parameters.start)
            start[:, self._shared] = values[0]
            self._latest = self._fit(start, effects, self._settings.scale)
        else:
            self._latest = self.best
        found, counted = self._latest.optimum, self.counted
        return np.array([found.value[counted].sum() if counted.any() else np.nan]), found.gradient[
            counted
        ].sum(axis=0)[None, self._shared]

    def accept(self, which: Indices) -> None:
        self.best = self._latest if len(which) else self.best

    def hessian(self, which: Indices, values: Floats) -> Floats:
        rows = np.nan_to_num(self.best.optimum.hessian[:, self._shared])
        return (rows[:, :, self._shared] + rows @ self.moves())[self.counted].sum(axis=0)[None]
