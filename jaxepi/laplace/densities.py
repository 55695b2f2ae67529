"""Negative log densities, with every constant included.

Those of single values work element by element and broadcast. Those of vectors (`ar1`, `random_walk`,
`multivariate_normal`, `gmrf`) take the vector on the last axis and give one number for each vector.

A value that the distribution cannot take gives infinity, and an impossible parameter gives NaN. Counts need
not be whole.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.laplace.inputs.arrays import own_array
from jaxepi.laplace.stirling import HALF_LOG_TWO_PI, log_gamma, remainder

__all__ = [
    "ar1",
    "binomial",
    "gamma",
    "gmrf",
    "hurdle",
    "if_observed",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "poisson",
    "random_walk",
    "student_t",
    "zero_inflated",
]

_ASYMMETRY = 1e-6  # Of a correlation: far above rounding, even in a matrix that was inverted.


def normal(x: ArrayLike, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> Array:
    x, mean, sd = _floats(x, mean, sd)
    return HALF_LOG_TWO_PI + jnp.log(sd) + 0.5 * ((x - mean) * (1 / sd)) ** 2


def student_t(x: ArrayLike, mean: ArrayLike, scale: ArrayLike, df: ArrayLike) -> Array:
    x, mean, scale, df = _floats(x, mean, scale, df)
    constant = log_gamma(df / 2) - log_gamma((df + 1) / 2) + 0.5 * jnp.log(df * jnp.pi)
    return constant + jnp.log(scale) + (df + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / df)


def gamma(x: ArrayLike, mean: ArrayLike, shape: ArrayLike) -> Array:
    """Variance mean^2 / shape."""
    x, mean, shape = _floats(x, mean, shape)
    rate = shape / mean
    nll = (
        log_gamma(shape) - shape * jnp.log(rate) - (shape - 1) * jnp.log(jnp.where(x <= 0, 1.0, x)) + rate * x
    )
    # At zero the density is finite only for the exponential.
    return _checked(nll, (x < 0) | ((x == 0) & (shape != 1)), (mean <= 0) | (shape <= 0))


def poisson(y: ArrayLike, mean: ArrayLike) -> Array:
    y, mean = _floats(y, mean)
    is_negative, y = y < 0, jnp.where(y < 0, 0.0, y)
    return _checked(mean - _times_log(y, mean) + log_gamma(y + 1), is_negative, mean < 0)


def negative_binomial(y: ArrayLike, mean: ArrayLike, size: ArrayLike) -> Array:
    """Variance mean + mean^2 / size. It stays accurate as a growing size makes it Poisson."""
    y, mean, size = _floats(y, mean, size)
    is_negative, y = y < 0, jnp.where(y < 0, 0.0, y)
    # log Gamma(y + size) - log Gamma(size) - y log(size), with the large terms cancelled by hand.
    rising = (y + size - 0.5) * jnp.log1p(y / size) - y + remainder(y + size, 0) - remainder(size, 0)
    nll = (y + size) * jnp.log1p(mean / size) - _times_log(y, mean) + log_gamma(y + 1) - rising
    return _checked(nll, is_negative, (mean < 0) | (size <= 0))


def binomial(y: ArrayLike, trials: ArrayLike, logit: ArrayLike) -> Array:
    """The probability is given by its logit, which keeps the far tails finite."""
    y, trials, logit = _floats(y, trials, logit)
    is_outside = (y < 0) | (y > trials)
    y = jnp.where(is_outside, 0.0, y)
    log_choose = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)
    return _checked(trials * jnp.logaddexp(0.0, logit) - y * logit - log_choose, is_outside, trials < 0)


def zero_inflated(y: ArrayLike, p_zero: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """Zero with probability `p_zero`, and otherwise a count, perhaps zero, with density `nll(y)`."""
    y, p_zero = _floats(y, p_zero)
    count = nll(y)
    # With p_zero = 0 the sum below could underflow, and the mixture is the count's density anyway.
    is_mixed = (y == 0) & (p_zero > 0)
    mixed = jnp.where(is_mixed, p_zero + (1 - p_zero) * jnp.exp(-count), 1.0)
    total = jnp.where(is_mixed, -jnp.log(mixed), count - jnp.log1p(-jnp.where(is_mixed, 0.0, p_zero)))
    return _checked(total, False, (p_zero < 0) | (p_zero > 1))


def hurdle(y: ArrayLike, p_zero: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """Zero with probability `p_zero`, and otherwise a count with density `nll(y)` cut off below one."""
    y, p_zero = _floats(y, p_zero)
    positive = nll(y) + jnp.log(-jnp.expm1(-nll(jnp.zeros_like(y))))
    total = jnp.where(y == 0, 0.0, positive) - jnp.log(jnp.where(y == 0, p_zero, 1 - p_zero))
    return _checked(total, False, (p_zero < 0) | (p_zero > 1))


def if_observed(y: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """`nll(y)`, but zero where y is NaN. A bare `jnp.where` would let the NaN into the derivatives."""
    (y,) = _floats(y)
    is_missing = jnp.isnan(y)
    nothing_seen = jnp.all(is_missing)
    # A value that was seen lies in the density's support, whatever that is.
    least = jnp.min(jnp.where(is_missing, jnp.inf, y), initial=jnp.inf) if jnp.ndim(y) else 1.0
    filled = jnp.where(is_missing, lax.stop_gradient(jnp.where(nothing_seen, 1.0, least)), y)
    # With none seen the nll may be NaN, so nothing that it closes over may take a derivative from it.
    traced = jax.make_jaxpr(lambda y: nll(y))(filled)
    closed = [_held_if(nothing_seen, value) for value in traced.consts]
    return jnp.where(is_missing, 0.0, jax.core.eval_jaxpr(traced.jaxpr, closed, filled)[0])


def ar1(x: ArrayLike, phi: ArrayLike, sd: ArrayLike = 1.0) -> Array:
    """A stationary series x[t] = phi x[t-1] + N(0, sd^2). `phi` and `sd` hold one value for each series."""
    x, phi, sd = _floats(x, phi, sd)
    first = normal(x[..., 0], 0.0, sd / jnp.sqrt(1 - phi**2))
    return first + normal(x[..., 1:], phi[..., None] * x[..., :-1], sd[..., None]).sum(-1)


def random_walk(x: ArrayLike, sd: ArrayLike = 1.0, *, order: int = 1) -> Array:
    """Differences of this order are N(0, sd^2); the first `order` values have a flat prior."""
    x, sd = _floats(x, sd)
    return normal(jnp.diff(x, order), 0.0, sd[..., None]).sum(-1)


def multivariate_normal(x: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> Array:
    """One covariance matrix serves every vector in x."""
    x, mean, covariance = _floats(x, mean, covariance)
    if covariance.shape != (x.shape[-1],) * 2:
        raise InputError(f"The covariance has shape {covariance.shape}, but x has {x.shape[-1]} elements.")
    # By the root, not the inverse, whose derivatives lose twice the digits as a correlation nears 1.
    root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    white = (x - mean) @ lax.linalg.triangular_solve(root, jnp.eye(len(root)), left_side=True, lower=True).T
    nll = x.shape[-1] * HALF_LOG_TWO_PI + jnp.log(jnp.diagonal(root)).sum() + 0.5 * (white**2).sum(-1)
    # Only one triangle is read, so a Cholesky factor given by mistake would pass for a covariance.
    sd = jnp.sqrt(jnp.diagonal(covariance))
    return _checked(nll, False, jnp.any(jnp.abs(covariance - covariance.T) > _ASYMMETRY * jnp.outer(sd, sd)))


def gmrf(x: ArrayLike, matrices: Any, weights: ArrayLike = 1.0) -> Array:
    """A Gaussian Markov random field with mean zero and precision sum(weights[k] * matrices[k]).

    `matrices` is one constant symmetric matrix (SciPy sparse or NumPy) or a list of them. The weights may
    depend on parameters, and the sum must be positive definite.
    """
    from jaxepi.laplace.solvers.precision import precision_of

    x, weights = _floats(x, weights)
    precision = precision_of(matrices)
    quadratic, log_det = precision.quadratic_and_log_det(x, jnp.atleast_1d(weights))
    return x.shape[-1] * HALF_LOG_TWO_PI + 0.5 * (quadratic - log_det)


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(own_array(v) if isinstance(v, np.ma.MaskedArray) else v, float) for v in values]


def _checked(nll: Array, is_outside: ArrayLike, is_undefined: ArrayLike) -> Array:
    """Added rather than selected, so that the check costs the derivatives nothing."""
    return nll + jnp.where(is_undefined, jnp.nan, jnp.where(is_outside, jnp.inf, 0.0))


def _held_if(condition: Array, value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.where(condition, lax.stop_gradient(value), value)
    return value


def _times_log(y: Array, mean: Array) -> Array:
    """y log(mean), which is zero for y = 0 even where the mean is zero."""
    return y * jnp.log(jnp.where(y == 0, 1.0, mean))
