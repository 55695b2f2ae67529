"""Small tables beside the counts."""

from typing import Any

import pandas as pd


def read_table(source: Any) -> pd.DataFrame:
    return source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype={"fips": str})


def read_by_place(source: Any, places: pd.DataFrame) -> pd.DataFrame:
    table = read_table(source)
    keys = [name for name in places if name in table]
    keys = ["fips"] if "fips" in keys else keys
    return places[keys].merge(table, how="left", on=keys).drop(columns=list(places), errors="ignore")
