"""Theta-logistic population growth seen with noise, stated both as a joint nll and as one time step.

Run it as `python examples/thetalog.py [FILE.csv]`, with a column y. Without a file the data is simulated.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import densities

PARAMETERS = {"logr0": 0.0, "logtheta": 0.0, "logK": 6.0, "logQ": 0.0, "logR": 0.0}


def process_nll(p, previous, x):
    growth = jnp.exp(p["logr0"]) * (1 - jnp.exp(jnp.exp(p["logtheta"]) * (previous - p["logK"])))
    return densities.normal(x, previous + growth, jnp.exp(p["logQ"] / 2))


def observation_nll(p, x, y):
    return densities.if_observed(y, lambda y: densities.normal(y, x, jnp.exp(p["logR"] / 2)))


def nll(p, data):
    x = p["X"]
    return process_nll(p, x[:-1], x[1:]).sum() + observation_nll(p, x, data["y"]).sum()


def step(p, previous, x, row):
    # The first state has a flat prior.
    return x, jnp.where(row["is_first"], 0.0, process_nll(p, previous, x)) + observation_nll(p, x, row["y"])


model = jaxepi.Model(nll, random=["X"])
state_space_model = jaxepi.StateSpaceModel(step, lambda p, first_row: 0.0)


def problem(y):
    """The arguments of `model.fit`. `state_space_model.fit` takes PARAMETERS and the same data."""
    data = {"y": y, "is_first": np.arange(len(y)) == 0}
    return {"params": PARAMETERS | {"X": np.zeros(len(y))}, "data": data}


def read(path):
    return problem(np.genfromtxt(path, delimiter=",", names=True)["y"])


def simulate(seed=0, steps=200):
    random = np.random.default_rng(seed)
    x = [3.0]
    for shock in random.normal(0, 0.09, steps - 1):
        x.append(x[-1] + 0.075 * (1 - np.exp(2 * (x[-1] - 6.7))) + shock)
    return problem(random.normal(x, 0.2))


if __name__ == "__main__":
    arguments = read(sys.argv[1]) if sys.argv[1:] else simulate()
    print(model.fit(**arguments), end="\n\n")
    print(state_space_model.fit(PARAMETERS, arguments["data"]))
