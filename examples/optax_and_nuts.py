"""The marginal nll is an ordinary JAX function: here optax minimises it, and BlackJAX's NUTS samples from it.

The data is simulated: counts in groups with random levels. It needs `pip install blackjax`.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxepi
from jaxepi import densities

random = np.random.default_rng(0)
counts = random.poisson(np.exp(random.normal(2.0, 0.5, (60, 1))), (60, 4))
START, EFFECTS = {"mean": 1.0, "log_sd": 0.0}, {"level": np.zeros(60)}


def nll(p, counts):
    levels = densities.normal(p["level"], p["mean"], jnp.exp(p["log_sd"])).sum()
    return levels + densities.poisson(counts, jnp.exp(p["level"])[:, None]).sum()


model = jaxepi.Model(nll, random=["level"])


def marginal(params):
    return model.marginal_nll(params | EFFECTS, counts)


def minimise_with_optax(steps=400):
    optimiser = optax.adam(0.05)

    @jax.jit
    def update(params, state):
        change, state = optimiser.update(jax.grad(marginal)(params), state)
        return optax.apply_updates(params, change), state

    params = jax.tree.map(np.float64, START)
    state = optimiser.init(params)
    for _ in range(steps):
        params, state = update(params, state)
    return params


def sample_with_nuts(start, scale, draws=1000, seed=0):
    """`scale` holds rough posterior SDs, which take the place of a warm-up."""

    def log_posterior(params):
        return -marginal(params) - densities.normal(params["log_sd"], 0.0, 2.0)

    nuts = blackjax.nuts(log_posterior, 0.7, jnp.array(jax.tree.leaves(scale)) ** 2)

    def advance(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(seed), draws)
    return jax.jit(lambda start: jax.lax.scan(advance, nuts.init(start), keys)[1])(start)


if __name__ == "__main__":
    fit = model.fit(START | EFFECTS, counts)
    print(fit)
    print("optax:", jax.tree.map(float, minimise_with_optax()))
    for name, draws in sample_with_nuts(fit.params, fit.params_se).items():
        print(f"NUTS: {name} {draws.mean():.3f} +- {draws.std():.3f}")
