"""The linear algebra of a trust-region step. Every array has a leading axis over the problems.

Matrices are scaled to a unit diagonal before they are decomposed, so the units of a parameter cost no digits.
"""

import numpy as np

from jaxepi.arrays import Flags, Floats

_ROUNDING = 1e-14  # Of an eigenvalue at unit diagonal.
_LEAST_CURVATURE = 1e-100
_DAMPING_ITERATIONS = 12


def scaled_eigen(matrix: Floats, diagonal: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and eigenvectors at a unit `diagonal`, and the scale that undoes that."""
    diagonal = np.abs(np.einsum("...ii->...i", matrix)) if diagonal is None else diagonal
    scale = np.sqrt(np.maximum(diagonal, _LEAST_CURVATURE))
    return *np.linalg.eigh(matrix / (scale[..., :, None] * scale[..., None, :])), scale


def positive_definite(hessian: Floats) -> Floats:
    """The same matrix with its eigenvalues made positive."""
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    diagonal = np.abs(np.einsum("nii->ni", hessian))
    # A diagonal entry near zero says nothing of a parameter's scale if the parameter interacts with others.
    with np.errstate(all="ignore"):
        implied = np.fmin(np.abs(hessian), hessian**2 / diagonal[:, None, :]).max(2, initial=0)
    values, vectors, scale = scaled_eigen(hessian, np.maximum(diagonal, 1e-3 * implied))
    vectors = vectors * scale[:, :, None]
    return (vectors * np.maximum(np.abs(values), _ROUNDING)[:, None, :]) @ vectors.mT


def limited_newton_step(
    curvature: Floats, gradient: Floats, held: Flags, unit: Floats, radius: Floats
) -> tuple[Floats, Floats]:
    """Levenberg's step of at most about `radius` in these units, and the gain of the unrestricted step."""
    moving, identity = ~held, np.eye(held.shape[1])
    matrix = np.where(
        moving[:, :, None] & moving[:, None, :], curvature * unit[:, :, None] * unit[:, None, :], identity
    )
    slope = gradient * unit * moving
    step, gain, damping = np.zeros_like(slope), np.zeros(len(slope)), np.zeros(len(slope))
    todo = np.arange(len(slope))
    with np.errstate(all="ignore"):
        # Newton's method on 1 / length, which is nearly linear in the damping.
        for iteration in range(_DAMPING_ITERATIONS):
            values, vectors, scale = scaled_eigen(matrix[todo] + damping[todo, None, None] * identity)
            root = vectors / scale[:, :, None] / np.sqrt(np.maximum(np.abs(values), _ROUNDING))[:, None, :]
            whitened = _times(root.mT, slope[todo])
            step[todo] = -_times(root, whitened)
            if not iteration:
                gain = np.sum(whitened**2, axis=1) / 2
            length = np.linalg.norm(step[todo], axis=1)
            rate = np.sum(_times(root.mT, step[todo] / length[:, None]) ** 2, axis=1)
            more = np.where(length > 1.001 * radius[todo], (length / radius[todo] - 1) / rate, 0.0)
            todo, more = todo[np.isfinite(more) & (more > 0)], more[np.isfinite(more) & (more > 0)]
            if not todo.size:
                break
            damping[todo] += more
    return np.nan_to_num(step) * unit * moving, gain


def bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Powell's damped update, which keeps the estimate positive definite."""
    with np.errstate(all="ignore"):
        foreseen = _times(curvature, step)
        along_foreseen = np.sum(step * foreseen, axis=1)[:, None]
        along_change = np.sum(step * change, axis=1)[:, None]
        weight = np.where(
            along_change < 0.2 * along_foreseen, 0.8 * along_foreseen / (along_foreseen - along_change), 1.0
        )
        change = weight * change + (1 - weight) * foreseen
        added = change[:, :, None] * (change / np.sum(step * change, axis=1)[:, None])[:, None, :]
        updated = curvature + added - foreseen[:, :, None] * (foreseen / along_foreseen)[:, None, :]
    return np.where(np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, curvature)


def bend(curvature: Floats, step: Floats) -> Floats:
    return np.sum(step * _times(curvature, step), axis=1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Summed along rows in memory, whose order is the same for any number of problems."""
    return np.multiply(matrices, vectors[:, None, :], order="C").sum(axis=2)
