"""Reads single entries of a scenario file, with a message for each way that one can be wrong."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from jaxepi.errors import InputError, unknown_name


def as_table(name: str, entry: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    if entry is None:
        return {}
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{name} must be a table of names and values, such as [{name}] in a file, not {entry!r}."
        )
    for key in entry:
        if known is not None and key not in known:
            raise unknown_name(f"{name} setting", key, known)
    return {str(key): value for key, value in entry.items()}


def flattened(name: str, entry: Any, leaves: Collection[str] = ()) -> dict[str, Any]:
    """TOML reads `lockdown.start = 3` as a table within a table. One with any of `leaves` is a value."""
    flat: dict[str, Any] = {}
    for key, value in as_table(name, entry).items():
        if isinstance(value, Mapping) and not any(leaf in value for leaf in leaves):
            flat |= {f"{key}.{inner}": item for inner, item in value.items()}
        else:
            flat[key] = value
    return flat


def as_number(name: str, entry: Any) -> float:
    """A number, or text such as "0.6" or "1/5"."""
    try:
        if isinstance(entry, bool):
            raise TypeError
        if isinstance(entry, str) and "/" in entry:
            above, below = entry.split("/")
            return float(above) / float(below)
        return float(entry)
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{name} must be a number, such as 0.5 or 1/5, not {entry!r}.") from None


def as_count(name: str, entry: Any, least: int, most: int) -> int:
    number = as_number(name, entry)
    if not math.isfinite(number) or number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {entry}.")
    return int(number)


def as_between(name: str, entry: Any, low: float, high: float) -> float:
    if not low <= (number := as_number(name, entry)) <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, not {entry}.")
    return number


def as_flag(name: str, entry: Any) -> bool:
    if not isinstance(entry, bool):
        raise InputError(f"{name} must be true or false, not {entry!r}.")
    return entry
