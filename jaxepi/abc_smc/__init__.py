"""Approximate Bayesian computation by sequential Monte Carlo, for any JAX simulator.

The `sampler` takes each `stage` through `rounds` (or `moves`) of `particles` from the `prior`, keeping a
`checkpoint`, and traces back the `posterior`.
"""

from jaxepi.abc_smc.options import Options
from jaxepi.abc_smc.posterior import Posterior, Round
from jaxepi.abc_smc.sampler import fit, fit_stages
from jaxepi.abc_smc.stage import Stage, mean_squared

__all__ = ["Options", "Posterior", "Round", "Stage", "fit", "fit_stages", "mean_squared"]
