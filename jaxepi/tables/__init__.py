"""Users' files in, result tables out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxepi.tables.config import read_config
    from jaxepi.tables.counts import Counts, Stream
    from jaxepi.tables.reader import read
    from jaxepi.tables.side_tables import read_by_place, read_table

# Loaded on first use: checking a folder or reading a configuration need not wait for pandas.
_MODULES = {
    "Counts": "counts",
    "Stream": "counts",
    "read": "reader",
    "read_by_place": "side_tables",
    "read_config": "config",
    "read_table": "side_tables",
}

__all__ = ["Counts", "Stream", "read", "read_by_place", "read_config", "read_table"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
