"""The Laplace approximation over random effects on JAX, with epidemic models on top.

Names load on first use, so that the command line starts without waiting for JAX or pandas.
"""

from importlib import import_module
from typing import Any

from jaxepi import runtime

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
