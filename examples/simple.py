"""A linear mixed model with crossed effects of year and quarter, on simulated data."""

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import densities


def nll(p, data):
    quarter = jnp.r_[0.0, p["quarter"]]  # The first is the baseline, as in TMB's example.
    mean = p["beta"][data["period"]] + p["year"][data["year"]] + quarter[data["quarter"]]
    effects = jnp.concatenate([p["year"], p["quarter"]])
    prior = densities.normal(effects, 0.0, jnp.exp(p["logsdu"])).sum()
    return prior + densities.normal(data["x"], mean, jnp.exp(p["logsd0"])).sum()


model = jaxepi.Model(nll, random=["year", "quarter"])


def problem(data):
    """The arguments of `model.fit`."""
    effects = {"year": np.zeros(data["year"].max() + 1), "quarter": np.zeros(3)}
    return {"params": {"beta": np.zeros(2), "logsdu": 1.0, "logsd0": 1.0} | effects, "data": data}


def simulate(seed=0):
    random = np.random.default_rng(seed)
    year, quarter, period = np.arange(222) // 2, np.arange(222) % 4, np.arange(222) // 112
    x = random.normal(50 - 20 * period + random.normal(size=111)[year] + random.normal(size=4)[quarter])
    return problem({"x": x, "year": year, "quarter": quarter, "period": period})


if __name__ == "__main__":
    fit = model.fit(**simulate())
    print(fit)
    print(fit.derive(lambda p: jnp.exp(p["year"]).sum(), bias_correct=True))
