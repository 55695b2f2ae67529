"""Growth of infections, seen through deaths that follow them after a delay.

    deaths_t ~ NegativeBinomial(sum over s of exp(x_s) f(t - s), size)
    x_s = x_{s-1} + growth_s,   growth_s = growth_{s-1} + N(0, sigma^2)

exp(x_s) is the number infected on day s who will die. The delay f is a chain of five geometric stages,
the daily counterpart of a gamma with the same mean and SD, so the sum is a recursion with a small state.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.laplace import StateSpaceModel, densities

STAGES = 5
_FIRST_LEVEL_SD, _FIRST_GROWTH_SD = 30.0, 0.15

# Weak normal priors (mean, SD), which decide only where a place has few deaths.
PRIORS = {"log_sigma": (np.log(0.008), 0.7), "log_size": (np.log(10.0), 2.0)}


class State(NamedTuple):
    log_infections: Any
    growth: Any
    log_flows: Any  # out of each stage of the delay; the last is today's expected deaths
    window_growth: Any  # a running weighted sum, kept for its standard error


def delay_chain(mean: float, sd: float) -> tuple[float, int]:
    """The daily chance of leaving a stage, and the whole days to add, for a delay of this mean and SD."""
    stay = (1 + np.sqrt(1 + 4 * sd**2 / STAGES)) / 2
    extra_days = min(round(mean - STAGES * stay), int(mean - STAGES - 0.5))
    return STAGES / (mean - extra_days), extra_days


def step(params: Any, state: State, log_infections: Any, row: Any) -> tuple[State, Any]:
    first, second = row["day"] == 0, row["day"] == 1
    growth = log_infections - state.log_infections
    sd = jnp.where(first, _FIRST_LEVEL_SD, jnp.where(second, _FIRST_GROWTH_SD, jnp.exp(params["log_sigma"])))
    process = densities.normal(growth, state.growth, sd)

    inflows = jnp.stack([state.log_infections, *state.log_flows[:-1]])
    log_flows = state.log_flows + jnp.log1p(row["leave"] * (jnp.exp(inflows - state.log_flows) - 1))
    log_flows = jnp.where(first, log_infections, log_flows)

    mean, size = jnp.exp(log_flows[-1]) * row["exposure"], jnp.exp(params["log_size"]) * row["days"]
    observation = densities.if_observed(
        row["count"], lambda count: densities.negative_binomial(count, mean, size)
    )
    growth = jnp.where(first, 0.0, growth)
    following = State(log_infections, growth, log_flows, state.window_growth + row["window"] * growth)
    return following, process + observation


def initial_state(params: Any, first_row: Any) -> State:
    return State(0.0, 0.0, jnp.zeros(STAGES), 0.0)


def prior(params: Any, first_row: Any) -> Any:
    width = first_row["prior_width"]
    return sum(densities.normal(params[name], mean, sd * width) for name, (mean, sd) in PRIORS.items())


MODEL = StateSpaceModel(step, initial_state, prior=prior, name="growth convolution")
