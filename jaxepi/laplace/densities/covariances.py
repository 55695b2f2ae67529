"""Correlation matrices, and the matrices of a field on a mesh."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.laplace.densities.arguments import checked, floats
from jaxepi.laplace.densities.special import log_bessel_k
from jaxepi.laplace.stirling import log_gamma

_CLOSED_FORMS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}  # Polynomials in r, times exp(-r).
_FLAT = 1e-7  # The square root of rounding, which is what an area from squares keeps.


def matern(distance: ArrayLike, scale: ArrayLike, smoothness: ArrayLike) -> Array:
    """The correlation r^smoothness K(r) at r = distance / scale, scaled to 1 at zero."""
    distance, scale = floats(distance, scale)
    r = distance / scale
    if isinstance(smoothness, float) and smoothness in _CLOSED_FORMS:
        return checked(jnp.polyval(np.array(_CLOSED_FORMS[smoothness]), r) * jnp.exp(-r), False, r < 0)
    (order,), r = floats(smoothness), jnp.where(distance == 0, 1.0, r)
    log = order * jnp.log(r) + log_bessel_k(r, order) - log_gamma(order) - (order - 1) * np.log(2)
    return checked(jnp.where(distance == 0, 1.0, jnp.exp(log)), False, order <= 0)


def unstructured_correlation(values: ArrayLike) -> Array:
    """Any n (n - 1) / 2 numbers give a correlation matrix L L'.

    They fill L below a unit diagonal, row by row, and each row is then scaled to length 1.
    """
    (values,) = floats(values)
    size = math.isqrt(2 * values.size) + 1
    if values.ndim > 1 or size * (size - 1) != 2 * values.size:
        raise InputError(
            f"A correlation matrix takes a vector of 1, 3, 6, 10, ... numbers, not the shape {values.shape}."
        )
    root = jnp.eye(size).at[np.tril_indices(size, -1)].set(values)
    root /= jnp.sqrt((root**2).sum(axis=1, keepdims=True))
    return root @ root.T


def spde_matrices(points: ArrayLike, triangles: ArrayLike) -> list[Any]:
    """M0, M1 and M2 for a Matern field of smoothness 1 on a triangulation (Lindgren, Rue and Lindstrom,
    2011).

    Its precision is tau^2 (kappa^4 M0 + 2 kappa^2 M1 + M2). `points` is [point, coordinate], and `triangles`
    has three of their numbers, from 0, in each row.
    """
    from scipy.sparse import coo_array, diags_array

    corners, triangles = _corners(points, triangles)
    sides = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)  # Each is opposite its corner.
    products = sides @ sides.swapaxes(1, 2)
    areas = np.sqrt(np.maximum(products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2, 0)) / 2
    if (is_flat := areas <= _FLAT * products.max(axis=(1, 2))).any():
        raise InputError(f"Triangle {is_flat.argmax()} has no area.")
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), len(np.asarray(points)))
    if not mass.all():
        raise InputError(
            f"Point {mass.argmin()} is in no triangle. Points count from 0, where R's count from 1."
        )
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = coo_array(((products / (4 * areas[:, None, None])).ravel(), places)).tocsr()
    return [diags_array(mass).tocsr(), stiffness, stiffness @ diags_array(1 / mass) @ stiffness]


def mesh_weights(points: ArrayLike, triangles: ArrayLike, sites: ArrayLike) -> tuple[Any, Any]:
    """In the plane, `corners` and `weights` [site, 3]: the field is (u[corners] * weights).sum(1)."""
    corners, triangles = _corners(points, triangles)
    sites, chosen, weights = np.asarray(sites, float), [], []
    if corners.shape[2] != 2 or sites.shape[1:] != (2,):
        raise InputError("Points and sites must each have two coordinates.")
    inverse = np.linalg.inv((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    low, high = corners.min(axis=1).T, corners.max(axis=1).T
    for number, site in enumerate(sites):
        near = np.flatnonzero(
            (low[0] <= site[0]) & (site[0] <= high[0]) & (low[1] <= site[1]) & (site[1] <= high[1])
        )
        shares = np.einsum("tij,tj->ti", inverse[near], site - corners[near, 0])
        shares = np.c_[1 - shares.sum(axis=1), shares]
        if not (shares.min(axis=1) > -_FLAT).any():
            raise InputError(f"Site {number}, at {site.tolist()}, is outside the mesh.")
        chosen.append(near[best := shares.min(axis=1).argmax()])
        weights.append(shares[best])
    return triangles[chosen], np.reshape(weights, (-1, 3))


def _corners(points: Any, triangles: Any) -> tuple[Any, Any]:
    points, triangles = np.asarray(points, float), np.asarray(triangles)
    if (
        points.ndim != 2
        or triangles.shape[1:] != (3,)
        or triangles.dtype.kind not in "iu"
        or not np.isfinite(points).all()
    ):
        raise InputError(
            "A mesh needs finite points [point, coordinate] and integer triangles [triangle, 3]."
        )
    if triangles.min(initial=0) < 0 or triangles.max(initial=0) >= len(points):
        raise InputError(f"Triangles must number the points from 0 to {len(points) - 1}. R's count from 1.")
    return points[triangles], triangles
