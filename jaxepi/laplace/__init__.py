"""Maximum likelihood with random effects integrated out by the Laplace approximation.

Two engines, `general` (with `terms` and the `solvers`) and `state_space`, check their `inputs` and give a
marginal nll to one `search`. Both return a `fit`, from which `inference` goes on.
"""

from typing import TYPE_CHECKING

from jaxepi.runtime import on_first_use

if TYPE_CHECKING:
    from jaxepi.laplace.fit import Fit
    from jaxepi.laplace.general.model import Model
    from jaxepi.laplace.state_space.model import StateSpaceModel

__all__ = ["Fit", "Model", "StateSpaceModel"]

# A state-space model need not wait for the sparse solvers or SciPy.
_HOMES = {"Fit": "fit", "Model": "general.model", "StateSpaceModel": "state_space.model"}
__getattr__ = on_first_use(__name__, _HOMES)
