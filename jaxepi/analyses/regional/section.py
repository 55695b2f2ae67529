"""Checked access to one table of a configuration."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import pairwise
from numbers import Real
from typing import Any

import pandas as pd

from jaxepi.errors import InputError, unknown_name


class Section:
    """A TOML table whose errors name the key as the user wrote it, such as `r.change_points`."""

    def __init__(self, content: Any, name: str, keys: Iterable[str]) -> None:
        if not isinstance(content, Mapping):
            raise InputError(f"{name} must be a table, written [{name}], not {content!r}.")
        self.content, self.name, known = content, name, list(keys)
        for key in content:
            if key not in known:
                raise unknown_name(f"key in [{name}]" if name else "key of the configuration", key, known)

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def get(self, key: str, default: Any = None) -> Any:
        return self.content.get(key, default)

    def need(self, key: str) -> Any:
        if key not in self.content:
            raise InputError(f"The configuration needs {self.path(key)}.")
        return self.content[key]

    def section(self, key: str, keys: Iterable[str]) -> "Section":
        return Section(self.get(key, {}), self.path(key), keys)

    def number(self, key: str, default: float | None, lowest: float, highest: float = math.inf) -> float:
        value = self.need(key) if default is None else self.get(key, default)
        return as_number(value, self.path(key), lowest, highest)

    def whole(self, key: str, default: int, lowest: int, highest: float = math.inf) -> int:
        return as_whole(self.get(key, default), self.path(key), lowest, highest)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """The first choice is the default."""
        if (value := self.get(key, choices[0])) not in choices:
            raise unknown_name(self.path(key), value, choices)
        return str(value)

    def date(self, key: str, default: pd.Timestamp | None = None) -> pd.Timestamp:
        return as_date(self.need(key) if default is None else self.get(key, default), self.path(key))

    def dates_in_order(self, key: str, start: pd.Timestamp, end: pd.Timestamp) -> list[pd.Timestamp]:
        """Change points: each is the first day of a new period."""
        name, listed = self.path(key), self.get(key, [])
        if not isinstance(listed, list | tuple):
            raise InputError(f"{name} must be a list of dates, such as [2020-03-15, 2020-04-20].")
        days = [as_date(day, name) for day in listed]
        for earlier, later in pairwise(days):
            if later <= earlier:
                raise InputError(
                    f"{name} is out of order: {later:%Y-%m-%d} follows {earlier:%Y-%m-%d}. "
                    "List each date once, earliest first."
                )
        if outside := [day for day in days if not start < day <= end]:
            raise InputError(
                f"{name} holds {outside[0]:%Y-%m-%d}, which is not after start ({start:%Y-%m-%d}) "
                f"and up to end ({end:%Y-%m-%d})."
            )
        return days


def as_number(value: Any, name: str, lowest: float, highest: float = math.inf) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not lowest <= value <= highest:
        if highest < math.inf:
            limits = f" from {lowest:,} to {highest:,}"
        else:
            limits = f" of at least {lowest:,}" if lowest > -math.inf else ""
        raise InputError(f"{name} must be a number{limits}, not {value!r}.")
    return float(value)


def as_whole(value: Any, name: str, lowest: int, highest: float = math.inf) -> int:
    if not as_number(value, name, lowest, highest).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def for_each_period(value: Any, name: str, periods: int, highest: float) -> list[float]:
    """One number for all periods, or a list with one for each."""
    values = (
        list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value] * periods
    )
    if len(values) != periods:
        raise InputError(f"{name} has {len(values)} values, but the change points make {periods} periods.")
    return [as_number(item, name, 0, highest) for item in values]


def as_date(value: Any, name: str) -> pd.Timestamp:
    try:
        day = value if isinstance(value, date) else date.fromisoformat(value)
        return pd.Timestamp(day.year, day.month, day.day)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a date such as 2020-03-15, not {value!r}.") from None
