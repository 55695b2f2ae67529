"""The smooth renewal model, for Rt and for deaths per case.

    count_t ~ NegativeBinomial(ratio_t * exposure_t * weekday_t, size_t)
    1 / size_t = dispersion + clustering / exposure_t
    log ratio_t - log ratio_{t-1} = momentum * (the change before) - pull + N(0, ((1 - momentum) sigma)^2)

Dispersion is noise in proportion to the count, as from reporting; clustering is cases arriving in lumps,
which matters at small counts and averages out at large ones.

Sigma is the daily SD of the random walk that log ratio follows over long times, and momentum says
whether it moves in steps (0) or in curves (near 1). The slight pull towards ratio 1 keeps the estimate
bounded through months without a case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.laplace import StateSpaceModel, densities

_PULL = 0.01
_FIRST_SD = 1.0
_NOISE = ("log_dispersion", "log_clustering")
_POISSON_LOG_NOISE = -25.0

# Weak normal priors (mean, SD), which decide only where a place has few counts.
PRIORS = {
    "log_sigma": (np.log(0.05), 0.7),
    "logit_momentum": (-0.5, 1.5),
    "log_dispersion": (np.log(0.05), 2.0),
    "log_clustering": (np.log(0.3), 2.0),
}


class State(NamedTuple):
    log_ratio: Any
    change: Any


def step(params: Any, state: State, log_ratio: Any, row: Any) -> tuple[State, Any]:
    momentum = jax.nn.sigmoid(params["logit_momentum"])
    shock_sd = (1 - momentum) * jnp.exp(params["log_sigma"])
    change = log_ratio - state.log_ratio
    expected_change = momentum * state.change - (1 - momentum) * _PULL * state.log_ratio
    process = jnp.where(
        row["first"],
        densities.normal(log_ratio, 0.0, _FIRST_SD),
        densities.normal(change, expected_change, shock_sd),
    )

    mean = jnp.exp(log_ratio) * row["exposure"]
    dispersion, clustering = (jnp.exp(params[name]) for name in _NOISE)
    size = 1 / (dispersion / row["days"] + clustering / row["exposure"])
    observation = densities.if_observed(
        row["count"], lambda count: densities.negative_binomial(count, mean, size)
    )
    return State(log_ratio, jnp.where(row["first"], 0.0, change)), process + observation


def initial_state(params: Any, first_row: Any) -> State:
    return State(0.0, 0.0)


def prior(params: Any, first_row: Any) -> Any:
    width = first_row["prior_width"]
    terms = {name: densities.normal(params[name], mean, sd * width) for name, (mean, sd) in PRIORS.items()}
    return sum(term * first_row["overdispersed"] if name in _NOISE else term for name, term in terms.items())


MODEL = StateSpaceModel(step, initial_state, prior=prior, name="renewal")


def starting_values(*, poisson: bool) -> tuple[dict[str, float], dict[str, bool]]:
    """Parameters, and those of them that stay fixed."""
    params = {name: float(mean) for name, (mean, _) in PRIORS.items()}
    fixed = dict.fromkeys(_NOISE if poisson else (), True)
    return params | dict.fromkeys(fixed, _POISSON_LOG_NOISE), fixed
