"""The smooth renewal model, for Rt and for deaths per case.

    count_t ~ NegativeBinomial(ratio_t * exposure_t * weekday_t, size)
    log ratio_t - log ratio_{t-1} = momentum * (the change before) - pull + N(0, ((1 - momentum) sigma)^2)

So sigma is the daily SD of the random walk that log ratio follows over long times, and momentum says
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
_POISSON_LOG_SIZE = 25.0

# Weak normal priors (mean, SD), which decide only where a place has few counts.
PRIORS = {
    "log_sigma": (np.log(0.05), 0.7),
    "logit_momentum": (-0.5, 1.5),
    "log_size": (np.log(10.0), 2.0),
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

    mean, size = jnp.exp(log_ratio) * row["exposure"], jnp.exp(params["log_size"]) * row["days"]
    observation = densities.if_observed(
        row["count"], lambda count: densities.negative_binomial(count, mean, size)
    )
    return State(log_ratio, jnp.where(row["first"], 0.0, change)), process + observation


def initial_state(params: Any, first_row: Any) -> State:
    return State(0.0, 0.0)


def prior(params: Any, first_row: Any) -> Any:
    width = first_row["prior_width"]
    terms = {name: densities.normal(params[name], mean, sd * width) for name, (mean, sd) in PRIORS.items()}
    return terms["log_sigma"] + terms["logit_momentum"] + first_row["overdispersed"] * terms["log_size"]


MODEL = StateSpaceModel(step, initial_state, prior=prior, name="renewal")


def starting_values(*, poisson: bool) -> tuple[dict[str, float], dict[str, bool]]:
    """Parameters, and those of them that stay fixed."""
    params = {name: float(mean) for name, (mean, _) in PRIORS.items()}
    return (params | {"log_size": _POISSON_LOG_SIZE}, {"log_size": True}) if poisson else (params, {})
