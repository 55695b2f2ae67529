"""Stochastic volatility of three correlated series of returns: a banded Hessian.

Run it as `python examples/sdv_multi.py [FILE.csv]`, with three columns. Without a file the data is simulated.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import densities


def nll(p, data):
    root = jnp.eye(3).at[np.tril_indices(3, -1)].set(p["off_diag_x"])
    root /= jnp.linalg.norm(root, axis=1, keepdims=True)
    log_sd = (p["mu_x"][:, None] + p["h"]) / 2
    standardised = data["y"] * jnp.exp(-log_sd)
    returns = densities.multivariate_normal(standardised.T, 0.0, root @ root.T).sum() + log_sd.sum()
    return returns + densities.ar1(p["h"], p["phi"], jnp.exp(p["log_sigma"])).sum()


model = jaxepi.Model(nll, random=["h"])


def problem(y):
    """The arguments of `model.fit`, for returns [series, time]."""
    params = {
        "phi": np.full(3, 0.97),
        "log_sigma": np.full(3, -1.7),
        "mu_x": np.full(3, -0.5),
        "off_diag_x": np.zeros(3),
        "h": np.zeros(y.shape),
    }
    return {"params": params, "data": {"y": y}, "bounds": {"phi": (-0.99, 0.99)}}


def read(path):
    return problem(np.loadtxt(path, delimiter=",", skiprows=1).T)


def simulate(seed=0, steps=945):
    random = np.random.default_rng(seed)
    h = random.normal(0, 0.25, (steps, 3))
    for t in range(1, steps):
        h[t] += 0.94 * h[t - 1]
    noise = random.multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), steps)
    return problem((np.exp((h - 1) / 2) * noise).T)


if __name__ == "__main__":
    print(model.fit(**(read(sys.argv[1]) if sys.argv[1:] else simulate())))
