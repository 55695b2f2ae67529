"""Checked access to one table of a configuration."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import pandas as pd

from jaxepi.entries import as_date, as_number, as_table, as_whole
from jaxepi.errors import InputError, unknown_name


class Section:
    """A TOML table whose errors name the key as the user wrote it, such as `r.change_points`."""

    def __init__(self, content: Any, name: str, keys: Iterable[str]) -> None:
        self.content, self.name = as_table(name, content, list(keys)), name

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
        return as_number(self.path(key), value, lowest, highest)

    def whole(self, key: str, default: int, lowest: int, highest: float = math.inf) -> int:
        return as_whole(self.path(key), self.get(key, default), lowest, highest)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """The first choice is the default."""
        if (value := self.get(key, choices[0])) not in choices:
            raise unknown_name(self.path(key), value, choices)
        return str(value)

    def date(self, key: str, default: pd.Timestamp | None = None) -> pd.Timestamp:
        return pd.Timestamp(
            as_date(self.path(key), self.need(key) if default is None else self.get(key, default))
        )

    def dates_in_order(self, key: str, start: pd.Timestamp, end: pd.Timestamp) -> list[pd.Timestamp]:
        """Change points: each is the first day of a new period."""
        name, listed = self.path(key), self.get(key, [])
        if not isinstance(listed, list | tuple):
            raise InputError(f"{name} must be a list of dates, such as [2020-03-15, 2020-04-20].")
        days = [pd.Timestamp(as_date(name, day)) for day in listed]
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


def for_each_period(value: Any, name: str, periods: int, highest: float) -> list[float]:
    """One number for all periods, or a list with one for each."""
    values = (
        list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value] * periods
    )
    if len(values) != periods:
        raise InputError(f"{name} has {len(values)} values, but the change points make {periods} periods.")
    return [as_number(name, item, 0, highest) for item in values]
