"""Maximum likelihood with random effects integrated out by the Laplace approximation.

Names load on first use, so that a state-space model never waits for the sparse solvers or SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxepi.laplace.fit import Fit
    from jaxepi.laplace.general.model import Model
    from jaxepi.laplace.state_space.model import StateSpaceModel

__all__ = ["Fit", "Model", "StateSpaceModel"]

_HOMES = {"Fit": "fit", "Model": "general.model", "StateSpaceModel": "state_space.model"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
