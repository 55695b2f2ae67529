"""One verdict for each optimum, naming the culprit, and the parameters' covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxepi.laplace.optimiser import Flags, Optimum
from jaxepi.laplace.parameters import Floats
from jaxepi.status import Status

# A Newton step that gains less than this moves no estimate by more than 0.5% of its standard error.
_LARGEST_SHORTFALL = 1e-5
# The smallest eigenvalue, of the Hessian scaled to a unit diagonal, that is not taken for zero.
_FLATTEST = 1e-9


@dataclass(frozen=True)
class Verdict:
    status: NDArray[np.int_]
    message: NDArray[np.object_]
    covariance: Floats  # [problem, free, free]; zero for a parameter on a bound, NaN for a failed fit.
    se: Floats  # [problem, free]; NaN in both of those cases.


def judge(optimum: Optimum, labels: Sequence[str]) -> Verdict:
    count, free = optimum.theta.shape
    drifting = _is_drifting(optimum)
    inside = ~optimum.at_bound & ~drifting
    both_inside = inside[:, :, None] & inside[:, None, :]
    hessian = np.where(both_inside, optimum.hessian, np.eye(free))
    finite = np.asarray(np.isfinite(hessian).all(axis=(1, 2)))
    hessian[~finite] = np.eye(free)
    scale = np.sqrt(np.maximum(np.abs(np.einsum("nii->ni", hessian)), 1e-100))
    outer = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(hessian / outer)
    flat = values.min(axis=1, initial=1.0) < _FLATTEST
    covariance = np.einsum("nik,nk,njk->nij", vectors, 1 / np.maximum(values, _FLATTEST), vectors) / outer

    status = np.full(count, Status.FAILED.value)
    message = np.full(count, "", dtype=object)
    started = np.isfinite(optimum.value)
    settled = started & finite & ~flat & (optimum.shortfall < _LARGEST_SHORTFALL)
    status[settled] = np.where(inside[settled].all(axis=1), Status.CONVERGED, Status.BOUNDARY)
    names = np.array(labels, dtype=object)
    for i in np.flatnonzero(status != Status.CONVERGED):
        if settled[i] and drifting[i].any():
            ends = np.where(optimum.gradient[i] > 0, " (falling)", " (rising)").astype(object)
            culprits = ", ".join((names + np.where(drifting[i], ends, " (on a bound)"))[~inside[i]])
            message[i] = f"No finite estimate, as the likelihood levels off along {culprits}. Fix or drop it."
        elif settled[i]:
            message[i] = f"On a bound, so without a standard error: {', '.join(names[~inside[i]])}."
        elif not started[i]:
            message[i] = (
                "The likelihood is not finite at the starting values. Try others, and check the data."
            )
        elif not finite[i]:
            message[i] = "The Hessian is not finite at the estimate. Bound the parameters away from the edge."
        elif values[i, 0] < -0.1 and optimum.shortfall[i] > 0.01:
            message[i] = (
                "The nll dives without limit here, as it does when the random effects' Hessian turns "
                "singular. Try other starting values, bounds, a smaller max_step or a prior."
            )
        elif flat[i]:
            weight = np.abs(vectors[i, :, 0])
            culprits = ", ".join(names[weight > 0.3 * weight.max()])
            message[i] = f"Not identified: the likelihood has no maximum along {culprits}. Fix or bound it."
        else:
            steepest = names[np.argmax(np.abs(optimum.gradient[i]) * inside[i] / scale[i])]
            message[i] = f"The search stopped with the likelihood still rising along {steepest}."
    covariance = np.where(settled[:, None, None], covariance * both_inside, np.nan)
    se = np.where(inside, np.sqrt(np.einsum("nii->ni", covariance)), np.nan)
    return Verdict(status, message, covariance, se)


def _is_drifting(optimum: Optimum) -> Flags:
    """Parameters on their way to infinity, such as the log of an SD that is really zero.

    The search stops there because nothing is left to gain, yet Newton's step is still long.
    """
    curvature, size = np.einsum("nii->ni", optimum.hessian), np.maximum(np.abs(optimum.theta), 1.0)
    is_level = (curvature > 0) & (curvature * size**2 < 1e-2)
    return is_level & (np.abs(optimum.gradient) > 3e-3 * size * curvature) & ~optimum.at_bound
