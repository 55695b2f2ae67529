"""Densities of one count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.laplace.densities.arguments import checked, elementwise, floats, times_log
from jaxepi.laplace.densities.special import log_rising
from jaxepi.laplace.stirling import log_gamma

_CMP_SDS, _CMP_ITERATIONS, _CMP_NEGLIGIBLE = 8.0, 10, -18.0  # The last is a log probability: 1e-8.


@elementwise
def poisson(y: Any, mean: Any) -> Array:
    is_negative, y = y < 0, jnp.where(y < 0, 0.0, y)
    return checked(mean - times_log(y, mean) + log_gamma(y + 1), is_negative, mean < 0)


@elementwise
def negative_binomial(y: Any, mean: Any, size: Any) -> Array:
    """Variance mean + mean^2 / size. It stays accurate as a growing size makes it Poisson."""
    is_negative, y = y < 0, jnp.where(y < 0, 0.0, y)
    nll = (y + size) * jnp.log1p(mean / size) - times_log(y, mean) + log_gamma(y + 1) - log_rising(size, y)
    return checked(nll, is_negative, (mean < 0) | (size <= 0))


@elementwise
def binomial(y: Any, trials: Any, logit: Any) -> Array:
    """The probability is given by its logit, which keeps the far tails finite."""
    is_outside = (y < 0) | (y > trials)
    y = jnp.where(is_outside, 0.0, y)
    log_choose = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)
    return checked(trials * jnp.logaddexp(0.0, logit) - y * logit - log_choose, is_outside, trials < 0)


@elementwise
def beta_binomial(y: Any, trials: Any, logit: Any, precision: Any) -> Array:
    """The probability is beta, with a mean of this logit. A growing precision makes it binomial."""
    inside = jnp.clip(y, 0, trials)
    successes = log_rising(precision * jax.nn.sigmoid(logit), inside)
    failures = log_rising(precision * jax.nn.sigmoid(-logit), trials - inside)
    return checked(
        binomial(y, trials, logit) + log_rising(precision, trials) - successes - failures,
        False,
        precision <= 0,
    )


def conway_maxwell_poisson(y: ArrayLike, mean: ArrayLike, nu: ArrayLike, *, terms: int = 200) -> Array:
    """In proportion to rate^y / y!^nu, with the rate that gives this mean. The variance is about mean / nu.

    The sums run over `terms` counts. It is NaN where those are too few, as with a small nu.
    """
    y, mean, nu = floats(y, mean, nu)
    mean, nu = (each[..., None] for each in jnp.broadcast_arrays(mean, nu))
    held_mean, held_nu = lax.stop_gradient((mean, nu))
    reach = _CMP_SDS * jnp.sqrt((held_mean + 1) / held_nu)
    first = jnp.maximum(jnp.floor(held_mean - reach), 0)
    # A wide peak is smooth, so a sum over every few of its terms loses nothing.
    stride = jnp.maximum((held_mean + reach + _CMP_SDS / held_nu - first) / terms, 1)
    counts = first + stride * np.arange(terms)
    log_factorials = log_gamma(counts + 1)

    def improved(log_rate: Array, mean: Array, nu: Array) -> Array:
        shares = jax.nn.softmax(counts * log_rate - nu * log_factorials)
        found = (shares * counts).sum(-1, keepdims=True)
        variance = (shares * (counts - found) ** 2).sum(-1, keepdims=True)
        return log_rate - jnp.clip(
            jnp.log(found / mean) * found / variance, -1 - held_nu / 4, 1 + held_nu / 4
        )

    guess = jnp.log(held_mean) + (held_nu - 1) * jnp.log1p(held_mean)
    log_rate = found = lax.fori_loop(
        0, _CMP_ITERATIONS, lambda _, rate: improved(rate, held_mean, held_nu), guess
    )
    for _ in range(3):  # From the root, each of Newton's steps doubles the derivatives that are right.
        log_rate = improved(log_rate, mean, nu)
    weights = counts * log_rate - nu * log_factorials
    total = jax.nn.logsumexp(weights, axis=-1, keepdims=True)
    edges = jnp.maximum(jnp.where(stride > 1, weights[..., :1], -jnp.inf), weights[..., -1:])
    is_unsure = ~((edges - total < _CMP_NEGLIGIBLE) & (abs(log_rate - found) < 1e-8))
    inside = jnp.where(y < 0, 0.0, y)
    return checked(
        total[..., 0] - inside * log_rate[..., 0] + nu[..., 0] * log_gamma(inside + 1),
        y < 0,
        is_unsure[..., 0],
    )
