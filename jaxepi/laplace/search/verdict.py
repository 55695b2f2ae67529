"""One verdict for each optimum, naming the culprit, and the parameters' covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.arrays import Floats
from jaxepi.laplace.search.examination import Shape
from jaxepi.laplace.search.optimum import Optimum
from jaxepi.laplace.search.probes import NEGLIGIBLE_GAIN
from jaxepi.laplace.search.steps import scaled_eigen
from jaxepi.status import Status

_AT_AN_EDGE = {
    Shape.ON_BOUND: "on a bound",
    Shape.FALLING: "falling",
    Shape.RISING: "rising",
    Shape.FLAT: "flat",
    Shape.IDLE: "without effect there",
}


class Verdict(NamedTuple):
    status: NDArray[np.int_]
    message: NDArray[np.object_]
    covariance: Floats  # [problem, free, free]; zero for a parameter that is held, NaN for a failed fit.
    se: Floats  # [problem, free]; NaN for a parameter at an edge, and for a failed fit.


def judge(optimum: Optimum, labels: Sequence[str]) -> Verdict:
    count, free = optimum.theta.shape
    both_inside = ~optimum.held[:, :, None] & ~optimum.held[:, None, :]
    hessian = np.where(both_inside, optimum.hessian, np.eye(free))
    finite = np.asarray(np.isfinite(hessian).all(axis=(1, 2)))
    hessian[~finite] = np.eye(free)
    values, vectors, scale = scaled_eigen(hessian)
    root = vectors / scale[:, :, None] / np.sqrt(np.where(values > 0, values, 1.0))[:, None, :]

    curved = optimum.shapes == Shape.CURVED
    settled = (
        np.isfinite(optimum.value) & finite & (values > 0).all(axis=1) & (optimum.shortfall < NEGLIGIBLE_GAIN)
    )
    settled &= (curved | np.isin(optimum.shapes, list(_AT_AN_EDGE))).all(axis=1)
    status = np.where(settled, np.where(curved.all(axis=1), Status.CONVERGED, Status.BOUNDARY), Status.FAILED)
    message, names = np.full(count, "", dtype=object), np.array(labels, dtype=object)
    for i in np.flatnonzero(status != Status.CONVERGED).tolist():
        message[i] = _at_an_edge(optimum.shapes[i], names) if settled[i] else _failure(optimum, i, names)
    covariance = np.where(settled[:, None, None], (root @ root.mT) * both_inside, np.nan)
    return Verdict(
        status, message, covariance, np.where(curved, np.sqrt(np.einsum("nii->ni", covariance)), np.nan)
    )


def _at_an_edge(shapes: NDArray[np.int_], names: NDArray[np.object_]) -> str:
    if np.isin(shapes, (Shape.CURVED, Shape.ON_BOUND)).all():
        return f"On a bound, so without a standard error: {', '.join(names[shapes == Shape.ON_BOUND])}."
    culprits = [f"{name} ({_AT_AN_EDGE[shape]})" for name, shape in zip(names, shapes, strict=True) if shape]
    runs_off = np.isin(shapes, (Shape.FALLING, Shape.RISING)).any()
    lacking = "finite estimate" if runs_off else "standard error"
    return f"No {lacking}, as the likelihood levels off along {', '.join(culprits)}. Fix or drop it."


def _failure(optimum: Optimum, i: int, names: NDArray[np.object_]) -> str:
    shapes, hessian, gradient = optimum.shapes[i], optimum.hessian[i], optimum.gradient[i]
    if not np.isfinite(optimum.value[i]):
        return "The likelihood is not finite at the starting values. Try others, and check the data."
    inside = shapes != Shape.ON_BOUND
    if not np.isfinite(hessian := hessian[np.ix_(inside, inside)]).all():
        return "The Hessian is not finite at the estimate. Bound the parameters away from the edge."
    values, _, scale = scaled_eigen(hessian)
    steepness = np.abs(gradient[inside]) / scale
    if values.min(initial=0) < -0.1 and steepness.max() > 0.1:
        return (
            "The nll dives without limit here, as it does when the random effects' Hessian turns "
            "singular. Try other starting values, bounds, a smaller max_step or a prior."
        )
    if (shapes == Shape.CLIFF).any():
        culprits = ", ".join(names[shapes == Shape.CLIFF])
        return f"The likelihood still rises where it stops being finite, along {culprits}. Set bounds."
    if (shapes == Shape.UNIDENTIFIED).any() and optimum.shortfall[i] < NEGLIGIBLE_GAIN:
        culprits = ", ".join(names[shapes == Shape.UNIDENTIFIED])
        return f"Not identified: the likelihood has no maximum along {culprits}. Fix or bound it."
    steepest = names[inside][steepness.argmax()] if inside.any() else names[0]
    return f"The search stopped with the likelihood still rising along {steepest}."
