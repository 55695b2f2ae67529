"""A pickle names the module of each class. These are the modules of 1.0.0 whose classes have moved since."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "jaxepi.analyses.result": "analyses.shared.result",
    "jaxepi.laplace.state_space.shapes": "laplace.shapes",
    "jaxepi.models.deterministic": "models.compartments",
    "jaxepi.models.deterministic.formula": "models.compartments.formula",
    "jaxepi.tables.sources": "tables.files.sources",
}


class _Forwarder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        pass

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = import_module(f"jaxepi.{_HOMES[module.__name__]}").__getattribute__


def install() -> None:
    sys.meta_path.append(_Forwarder())
