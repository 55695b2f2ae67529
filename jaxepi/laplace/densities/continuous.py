"""Densities of one real number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.laplace.densities.arguments import checked, elementwise
from jaxepi.laplace.densities.special import log_beta
from jaxepi.laplace.stirling import HALF_LOG_TWO_PI, log_gamma

_TWEEDIE_TERMS, _TWEEDIE_SDS = 64, 7.0  # The stride then passes 1 only when the first terms are below 1e-9.


@elementwise
def normal(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Array:
    return HALF_LOG_TWO_PI + jnp.log(sd) + 0.5 * ((x - mean) * (1 / sd)) ** 2


@elementwise
def student_t(x: Any, mean: Any, scale: Any, df: Any) -> Array:
    constant = log_gamma(df / 2) - log_gamma((df + 1) / 2) + 0.5 * jnp.log(df * jnp.pi)
    return constant + jnp.log(scale) + (df + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / df)


@elementwise
def lognormal(x: Any, mean_log: Any = 0.0, sd_log: Any = 1.0) -> Array:
    log = jnp.log(jnp.where(x <= 0, 1.0, x))
    return checked(normal(log, mean_log, sd_log) + log, x <= 0, False)


@elementwise
def gamma(x: Any, mean: Any, shape: Any) -> Array:
    """Variance mean^2 / shape."""
    rate = shape / mean
    nll = (
        log_gamma(shape) - shape * jnp.log(rate) - (shape - 1) * jnp.log(jnp.where(x <= 0, 1.0, x)) + rate * x
    )
    # At zero the density is finite only for the exponential.
    return checked(nll, (x < 0) | ((x == 0) & (shape != 1)), (mean <= 0) | (shape <= 0))


@elementwise
def weibull(x: Any, scale: Any, shape: Any) -> Array:
    log = jnp.log(jnp.where(x <= 0, 1.0, x / scale))
    nll = jnp.log(scale / shape) - (shape - 1) * log + jnp.where(x <= 0, 0.0, jnp.exp(shape * log))
    return checked(nll, (x < 0) | ((x == 0) & (shape != 1)), (scale <= 0) | (shape <= 0))


@elementwise
def beta(x: Any, mean: Any, precision: Any) -> Array:
    """Variance mean (1 - mean) / (1 + precision). The two shapes add up to the precision."""
    a, b, is_outside = mean * precision, (1 - mean) * precision, (x <= 0) | (x >= 1)
    x = jnp.where(is_outside, 0.5, x)
    nll = log_beta(a, b) - (a - 1) * jnp.log(x) - (b - 1) * jnp.log1p(-x)
    return checked(nll, is_outside, (a <= 0) | (b <= 0))


@elementwise
def tweedie(y: Any, mean: Any, dispersion: Any, power: Any) -> Array:
    """A Poisson number of gamma amounts, with variance dispersion mean^power, for a power between 1 and 2.

    At zero it is the probability of none. Elsewhere it sums over their number (Dunn and Smyth, 2005).
    """
    amounts = mean ** (2 - power) / (2 - power) / dispersion
    x = jnp.where(y > 0, y, 1.0)
    positive = (
        x * mean ** (1 - power) / (power - 1) / dispersion + jnp.log(x) - _log_series(x, dispersion, power)
    )
    is_undefined = (mean <= 0) | (dispersion <= 0) | (power <= 1) | (power >= 2)
    return checked(amounts + jnp.where(y > 0, positive, 0.0 * y), y < 0, is_undefined)


def _log_series(y: Array, dispersion: Array, power: Array) -> Array:
    """A wide peak is smooth, so a sum over every few of its terms loses nothing."""
    shape = (2 - power) / (power - 1)
    peak = lax.stop_gradient(y ** (2 - power) / (2 - power) / dispersion)
    reach = _TWEEDIE_SDS * jnp.sqrt(peak / (1 + lax.stop_gradient(shape)))
    first = jnp.maximum(jnp.floor(peak - reach), 1)
    stride = jnp.maximum((peak + reach + _TWEEDIE_SDS - first) / _TWEEDIE_TERMS, 1)
    count = first[..., None] + stride[..., None] * np.arange(_TWEEDIE_TERMS)
    each = shape * jnp.log(y / (power - 1)) - jnp.log(2 - power) - (1 + shape) * jnp.log(dispersion)
    terms = count * each[..., None] - log_gamma(count + 1) - log_gamma(count * shape[..., None])
    return jax.nn.logsumexp(terms, axis=-1) + jnp.log(stride)
