"""Poisson counts over a grid with AR(1) correlation along both axes, on simulated data."""

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import densities


def nll(p, data):
    eta, (down, across) = p["eta"], jnp.tanh(p["atanh_phi"])
    # Whitening the columns leaves rows that are independent AR(1) series, at the price of a Jacobian.
    sd = jnp.sqrt(1 - down**2)
    rows = jnp.concatenate([eta[:1], (eta[1:] - down * eta[:-1]) / sd])
    field = densities.ar1(rows, across, jnp.sqrt(1 - across**2)).sum() + eta[1:].size * jnp.log(sd)
    return field + densities.if_observed(data["counts"], lambda y: densities.poisson(y, jnp.exp(eta))).sum()


model = jaxepi.Model(nll, random=["eta"])


def problem(counts):
    """The arguments of `model.fit`."""
    params = {"atanh_phi": np.arctanh([0.5, 0.5]), "eta": np.zeros(counts.shape)}
    return {"params": params, "data": {"counts": counts.astype(float)}}


def simulate(seed=0, side=50):
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(0.85 ** abs(np.arange(side)[:, None] - np.arange(side)))
    return problem(random.poisson(np.exp(root @ random.normal(size=(side, side)) @ root.T)))


if __name__ == "__main__":
    print(model.fit(**simulate()))
