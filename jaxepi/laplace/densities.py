"""Negative log densities, with every constant included.

Those of single values work element by element and broadcast. Those of vectors (`ar1`, `random_walk`,
`multivariate_normal`, `gmrf`) take the vector on the last axis and give one number for each vector.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.errors import InputError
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
    return log_gamma(shape) - shape * jnp.log(rate) - (shape - 1) * jnp.log(x) + rate * x


def poisson(y: ArrayLike, mean: ArrayLike) -> Array:
    y, mean = _floats(y, mean)
    return mean - _times_log(y, mean) + log_gamma(y + 1)


def negative_binomial(y: ArrayLike, mean: ArrayLike, size: ArrayLike) -> Array:
    """Variance mean + mean^2 / size. It stays accurate as a growing size makes it Poisson."""
    y, mean, size = _floats(y, mean, size)
    # log Gamma(y + size) - log Gamma(size) - y log(size), with the large terms cancelled by hand.
    rising = (y + size - 0.5) * jnp.log1p(y / size) - y + remainder(y + size, 0) - remainder(size, 0)
    return (y + size) * jnp.log1p(mean / size) - _times_log(y, mean) + log_gamma(y + 1) - rising


def binomial(y: ArrayLike, trials: ArrayLike, logit: ArrayLike) -> Array:
    """The probability is given by its logit, which keeps the far tails finite."""
    y, trials, logit = _floats(y, trials, logit)
    log_choose = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)
    return trials * jnp.logaddexp(0.0, logit) - y * logit - log_choose


def zero_inflated(y: ArrayLike, p_zero: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """Zero with probability `p_zero`, and otherwise a count, perhaps zero, with density `nll(y)`."""
    y, p_zero = _floats(y, p_zero)
    count = nll(y)
    # With p_zero = 0 the sum below could underflow, and the mixture is the count's density anyway.
    is_mixed = (y == 0) & (p_zero > 0)
    mixed = jnp.where(is_mixed, p_zero + (1 - p_zero) * jnp.exp(-count), 1.0)
    return jnp.where(is_mixed, -jnp.log(mixed), count - jnp.log1p(-jnp.where(is_mixed, 0.0, p_zero)))


def hurdle(y: ArrayLike, p_zero: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """Zero with probability `p_zero`, and otherwise a count with density `nll(y)` cut off below one."""
    y, p_zero = _floats(y, p_zero)
    positive = nll(y) + jnp.log(-jnp.expm1(-nll(jnp.zeros_like(y))))
    return jnp.where(y == 0, 0.0, positive) - jnp.log(jnp.where(y == 0, p_zero, 1 - p_zero))


def if_observed(y: ArrayLike, nll: Callable[[Array], Array]) -> Array:
    """`nll(y)`, but zero where y is NaN. A bare `jnp.where` would let the NaN into the derivatives."""
    is_missing = jnp.isnan(y)
    return jnp.where(is_missing, 0.0, nll(jnp.where(is_missing, 1.0, y)))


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
    from jaxepi.laplace.solvers.dense import inverse_and_log_det

    x, mean, covariance = _floats(x, mean, covariance)
    if covariance.shape != (x.shape[-1],) * 2:
        raise InputError(f"The covariance has shape {covariance.shape}, but x has {x.shape[-1]} elements.")
    precision, log_det = inverse_and_log_det(covariance)
    residual = x - mean
    return x.shape[-1] * HALF_LOG_TWO_PI + 0.5 * (log_det + ((residual @ precision) * residual).sum(-1))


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
    return [jnp.asarray(value, float) for value in values]


def _times_log(y: Array, mean: Array) -> Array:
    """y log(mean), which is zero for y = 0 even where the mean is zero."""
    return y * jnp.log(jnp.where(y == 0, 1.0, mean))
