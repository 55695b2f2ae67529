"""Densities of a vector on the last axis, or of a whole array."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.laplace.densities.arguments import checked, elementwise, floats
from jaxepi.laplace.densities.continuous import normal
from jaxepi.laplace.stirling import HALF_LOG_TWO_PI, log_gamma

_ASYMMETRY = 1e-6  # Of a correlation: far above rounding, even in a matrix that was inverted.
_ROUNDED_SHARES = 1e-3  # Shares from a file have few digits.


def ar1(x: ArrayLike, phi: ArrayLike, sd: ArrayLike = 1.0) -> Array:
    """A stationary series x[t] = phi x[t-1] + N(0, sd^2). `phi` and `sd` hold one value for each series."""
    x, phi, sd = floats(x, phi, sd)
    first = normal(x[..., 0], 0.0, sd / jnp.sqrt(1 - phi**2))
    return first + normal(x[..., 1:], phi[..., None] * x[..., :-1], sd[..., None]).sum(-1)


def random_walk(x: ArrayLike, sd: ArrayLike = 1.0, *, order: int = 1) -> Array:
    """Differences of this order are N(0, sd^2); the first `order` values have a flat prior."""
    x, sd = floats(x, sd)
    return normal(jnp.diff(x, order), 0.0, sd[..., None]).sum(-1)


def multivariate_normal(x: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> Array:
    """One covariance matrix serves every vector in x."""
    x, mean, covariance = floats(x, mean, covariance)
    if covariance.shape != (x.shape[-1],) * 2:
        raise InputError(f"The covariance has shape {covariance.shape}, but x has {x.shape[-1]} elements.")
    # By the root, not the inverse, whose derivatives lose twice the digits as a correlation nears 1.
    root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    white = (x - mean) @ lax.linalg.triangular_solve(root, jnp.eye(len(root)), left_side=True, lower=True).T
    nll = x.shape[-1] * HALF_LOG_TWO_PI + jnp.log(jnp.diagonal(root)).sum() + 0.5 * (white**2).sum(-1)
    # Only one triangle is read, so a Cholesky factor given by mistake would pass for a covariance.
    sd = jnp.sqrt(jnp.diagonal(covariance))
    return checked(nll, False, jnp.any(jnp.abs(covariance - covariance.T) > _ASYMMETRY * jnp.outer(sd, sd)))


def gmrf(x: ArrayLike, matrices: Any, weights: ArrayLike = 1.0, *, null_space: Any = None) -> Array:
    """A Gaussian Markov random field with mean zero and precision sum(weights[k] * matrices[k]).

    `matrices` is one constant symmetric matrix (SciPy sparse or NumPy) or a list of them. The weights may
    depend on parameters. The sum must be positive definite, or the field is intrinsic and flat along a
    `null_space`: "constant" for a level in each connected part, or a matrix whose columns span it.
    """
    from jaxepi.laplace.solvers.precision import precision_of

    (x, weights), precision = floats(x, weights), precision_of(matrices)
    quadratic = precision.quadratic(x, weights := jnp.atleast_1d(weights))
    log_det, rank = precision.log_det_and_rank(weights, null_space)
    return rank * HALF_LOG_TWO_PI + 0.5 * (quadratic - log_det)


def separable(x: ArrayLike, *factors: Callable[[Array], Array]) -> Array:
    """A normal array whose covariance is the Kronecker product of one for each of its last axes.

    Each factor is a proper normal density with mean zero, such as `lambda x: ar1(x, phi)`.
    """
    (x,) = floats(x)
    if not 0 < len(factors) <= x.ndim:
        raise InputError(
            f"separable takes a density for each last axis: 1 to {x.ndim} for this x, not {len(factors)}."
        )
    axes = tuple(range(-len(factors), 0))
    product, size = x, math.prod(x.shape[axis] for axis in axes)
    constant: Any = size * HALF_LOG_TWO_PI
    for axis, factor in zip(axes, factors, strict=True):
        # The gradient of such a density is its precision times x, and its value at zero holds the
        # determinant.
        times_precision = jax.grad(lambda vectors, factor=factor: factor(vectors).sum())
        product = jnp.moveaxis(times_precision(jnp.moveaxis(product, axis, -1)), -1, axis)
        constant += size * (factor(jnp.zeros(x.shape[axis])) / x.shape[axis] - HALF_LOG_TWO_PI)
    return constant + 0.5 * (x * product).sum(axes)


@elementwise
def multinomial(counts: Any, logits: Any) -> Array:
    """The probabilities are the softmax of the logits, so log probabilities will do."""
    inside = jnp.where(counts < 0, 0.0, counts)
    total = inside.sum(-1)
    fit = total * jax.nn.logsumexp(logits, axis=-1) - (inside * jnp.where(inside == 0, 0.0, logits)).sum(-1)
    return checked(fit + log_gamma(inside + 1).sum(-1) - log_gamma(total + 1), (counts < 0).any(-1), False)


@elementwise
def dirichlet(x: Any, concentrations: Any) -> Array:
    """Of shares that add up to 1."""
    parts = log_gamma(concentrations) - (concentrations - 1) * jnp.log(jnp.where(x <= 0, 1.0, x))
    is_outside = (x <= 0).any(-1) | (abs(x.sum(-1) - 1) > _ROUNDED_SHARES)
    total = jnp.broadcast_to(concentrations, parts.shape).sum(-1)
    return checked(
        parts.sum(-1) - log_gamma(total), is_outside, (jnp.atleast_1d(concentrations) <= 0).any(-1)
    )
