"""The Laplace approximation over random effects on JAX, with epidemic models on top.

Names load on first use, so that the command line starts without waiting for JAX or pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxepi import runtime

if TYPE_CHECKING:
    from jaxepi import abc_smc as abc_smc
    from jaxepi import laplace as laplace
    from jaxepi.analyses.calibrate import calibrate as calibrate
    from jaxepi.analyses.fit import fit as fit
    from jaxepi.analyses.growth import growth as growth
    from jaxepi.analyses.result import Result as Result
    from jaxepi.analyses.result import load as load
    from jaxepi.analyses.rt import mortality as mortality
    from jaxepi.analyses.rt import rt as rt
    from jaxepi.analyses.scenario import scenario as scenario
    from jaxepi.analyses.simulate import simulate as simulate
    from jaxepi.errors import InputError as InputError
    from jaxepi.figures.plot import plot as plot
    from jaxepi.figures.report import report as report
    from jaxepi.laplace import Fit as Fit
    from jaxepi.laplace import Model as Model
    from jaxepi.laplace import StateSpaceModel as StateSpaceModel
    from jaxepi.laplace import densities as densities
    from jaxepi.models.compartments import CompartmentModel as CompartmentModel
    from jaxepi.status import Status as Status
    from jaxepi.tables import Counts as Counts
    from jaxepi.tables import read as read

__version__ = "1.0.0"

runtime.configure_jax()

_EXPORTS = {
    "CompartmentModel": "models.compartments",
    "Counts": "tables",
    "Fit": "laplace",
    "InputError": "errors",
    "Model": "laplace",
    "Result": "analyses.result",
    "StateSpaceModel": "laplace",
    "Status": "status",
    "calibrate": "analyses.calibrate",
    "fit": "analyses.fit",
    "growth": "analyses.growth",
    "load": "analyses.result",
    "mortality": "analyses.rt",
    "plot": "figures.plot",
    "read": "tables",
    "report": "figures.report",
    "rt": "analyses.rt",
    "scenario": "analyses.scenario",
    "simulate": "analyses.simulate",
}
_MODULES = {"abc_smc": "abc_smc", "densities": "laplace.densities", "laplace": "laplace"}

__all__ = sorted([*_EXPORTS, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _EXPORTS:
        return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
