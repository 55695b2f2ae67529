"""The smooth renewal model, for Rt and for deaths per case.

Infections follow I_t = R_t sum of w_s I_{t-s}, and their expected reports M are I spread by a delay.
Convolutions commute, so M has the same equation, with R averaged over the delay:

    M_t = (R averaged over the delay) * sum of w_s Z_{t-s},   Z = M + passed_on * (count - M)
    count_t ~ NegativeBinomial(M_t * weekday_t, size_t),   1 / size_t = dispersion + clustering / level_t
    log R_t - log R_{t-1} = momentum * (the change before) - pull + N(0, ((1 - momentum) sigma)^2)

`passed_on` is the share of a day's surprise that is real infections, which go on to infect. The rest is
reporting. Sigma is the daily SD of the random walk that log R follows over long times, and momentum says
whether it moves in steps (0) or in curves (near 1). The slight pull keeps the estimate bounded through months
without a case.

The state stays small because counts are measured against a smooth guide, whose sums over w are exact and
known beforehand. Only M's slight departure from the guide passes through a one-stage average, and log R
through two.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.laplace import StateSpaceModel, densities

PULL = 0.01
_FIRST_LEVEL_SD = 1.0
NOISES = ("log_dispersion", "log_clustering")
POISSON_LOG_NOISE = -25.0

# Weak normal priors (mean, SD), which decide only where a place has few counts.
PRIORS = {
    "log_sigma": (np.log(0.05), 0.7),
    "logit_momentum": (-0.5, 1.5),
    "log_dispersion": (np.log(0.05), 2.0),
    "log_clustering": (np.log(0.3), 2.0),
    "logit_passed_on": (1.5, 1.5),
}


class State(NamedTuple):
    log_ratio: Any
    change: Any
    sources: Any  # log of M over the guide, averaged over the interval
    delayed: Any  # log R after each stage of the delay


def step(params: Any, state: State, effect: Any, row: Any) -> tuple[State, Any]:
    """The first step's effect is the level of the sources, and each later one is log R."""
    sets_level, is_first = row["step"] == 0, row["step"] == 1
    momentum = jax.nn.sigmoid(params["logit_momentum"])
    shock_sd = (1 - momentum) * jnp.exp(params["log_sigma"])
    expected = state.log_ratio + momentum * state.change - (1 - momentum) * PULL * state.log_ratio
    sd = jnp.where(sets_level, _FIRST_LEVEL_SD, jnp.where(is_first, params["first_sd"], shock_sd))
    process = densities.normal(effect, expected, sd)

    seen, delayed = effect, []
    for stage, before in enumerate(state.delayed):
        seen = seen + jnp.where(is_first, 0.0, row["stay"][stage]) * (before - seen)
        delayed.append(seen)
    passed_on = jax.nn.sigmoid(params["logit_passed_on"])
    latent = (row["guided"] - passed_on * row["guided_if_counted"]) * jnp.exp(state.sources)
    exposure = row["known"] + passed_on * row["counted"] + latent
    over_guide = seen + jnp.log(exposure)

    dispersion, clustering = (jnp.exp(params[name]) for name in NOISES)
    size = 1 / (dispersion / row["days"] + clustering / row["exposure"] + row["doubt"])
    mean = jnp.exp(seen) * exposure * row["exposure"]
    observation = densities.if_observed(
        row["count"], lambda count: densities.negative_binomial(count, mean, size)
    )
    following = State(
        jnp.where(sets_level, 0.0, effect),
        jnp.where(sets_level | is_first, 0.0, effect - state.log_ratio),
        jnp.where(sets_level, effect, state.sources + row["renewal"] * (over_guide - state.sources)),
        tuple(delayed),
    )
    return following, process + observation


def prior(params: Any, first_row: Any) -> Any:
    usual = {name: params[f"usual_{name}"] for name in PRIORS}
    # Transmission seldom makes counts very lumpy from one day to the next. Reporting does.
    usual["logit_passed_on"] -= 2 * jnp.log1p(4 * jnp.exp(params["log_dispersion"]))
    terms = {
        name: densities.normal(params[name], usual[name], params[f"{name}_sd"] * first_row["prior_width"])
        for name in PRIORS
    }
    return sum(term * params["overdispersed"] if name in NOISES else term for name, term in terms.items())


def _with_stages(stages: int) -> StateSpaceModel:
    return StateSpaceModel(
        step, lambda *_: State(0.0, 0.0, 0.0, (0.0,) * stages), prior=prior, name="renewal"
    )


MODELS = {stages: _with_stages(stages) for stages in (0, 2)}
