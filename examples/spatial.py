"""Poisson counts over a Gaussian field with exponential correlation: a dense Hessian.

Run it as `python examples/spatial.py [FILE.csv]`, with counts y, covariates x1, x2 and coordinates z1, z2.
Without a file the data is simulated.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import densities


def nll(p, data):
    log_mean = data["x"] @ p["b"] + jnp.exp(p["log_sigma"]) * p["u"]
    # Without log y!, as in TMB's example, so that the two nlls can be compared.
    counts = jnp.sum(jnp.exp(log_mean) - data["y"] * log_mean)
    return counts + densities.multivariate_normal(p["u"], 0.0, jnp.exp(-p["a"] * data["distance"]))


model = jaxepi.Model(nll, random=["u"])


def distances(z):
    return np.linalg.norm(z[:, None] - z, axis=2)


def problem(y, x, z):
    """The arguments of `model.fit`."""
    params = {"b": np.zeros(2), "a": 1.428571, "log_sigma": -0.6931472, "u": np.zeros(len(y))}
    data = {"y": y, "x": x, "distance": distances(z)}
    return {"params": params, "data": data, "bounds": {"a": (0.01, None)}}


def read(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return problem(table[:, 0], table[:, 1:3], table[:, 3:5])


def simulate(seed=0):
    random = np.random.default_rng(seed)
    z = np.argwhere(np.ones((10, 10)))
    x = np.c_[np.full(100, 0.1), random.normal(0, 0.1, 100)]
    field = random.multivariate_normal(np.zeros(100), np.exp(-0.7 * distances(z)), method="cholesky")
    return problem(random.poisson(np.exp(x @ [15, 1] + 0.6 * field)).astype(float), x, z)


if __name__ == "__main__":
    print(model.fit(**(read(sys.argv[1]) if sys.argv[1:] else simulate())))
