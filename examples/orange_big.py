"""Logistic growth of 5,000 trees, each with its own final size: independent random effects.

Run it as `python examples/orange_big.py [FILE.csv]`, with the columns tree, t and y; its trees are repeated
1,000 times. Without a file the data is simulated.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxepi


def normal_kernel(residual, log_sd):
    """Without log(2 pi) / 2, as in TMB's example, so that the two nlls can be compared."""
    return jnp.sum(log_sd + (residual * jnp.exp(-log_sd)) ** 2 / 2)


def nll(p, data):
    beta, u = p["beta"], p["u"]
    size = (192 + beta[0] + u[data["tree"]]) / (1 + jnp.exp(-(data["t"] - 726 - beta[1]) / (356 + beta[2])))
    return normal_kernel(data["y"] - size, p["log_sigma"]) + normal_kernel(u, p["log_sigma_u"])


model = jaxepi.Model(nll, random=["u"])


def problem(tree, t, y):
    """The arguments of `model.fit`, for trees numbered from zero."""
    params = {"beta": np.zeros(3), "log_sigma": 1.0, "log_sigma_u": 2.0, "u": np.zeros(tree.max() + 1)}
    return {"params": params, "data": {"tree": tree, "t": t, "y": y}}


def read(path, copies=1000):
    table = np.genfromtxt(path, delimiter=",", names=True)
    trees, tree = np.unique(table["tree"], return_inverse=True)
    repeated = (tree + len(trees) * np.arange(copies)[:, None]).ravel()
    return problem(repeated, np.tile(table["t"], copies), np.tile(table["y"], copies))


def simulate(seed=0, trees=5000):
    random = np.random.default_rng(seed)
    tree, t = np.repeat(np.arange(trees), 7), np.tile(np.linspace(100, 1600, 7), trees)
    size = random.normal(190, 30, trees)[tree] / (1 + np.exp(-(t - 730) / 350))
    return problem(tree, t, random.normal(size, 8))


if __name__ == "__main__":
    print(model.fit(**(read(sys.argv[1]) if sys.argv[1:] else simulate())))
