"""Everything that the page's script needs to know of a result, as plain values."""

import math
from dataclasses import asdict
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.analyses.shared.result import Result
from jaxepi.figures.report.curves import (
    Rows,
    daily_columns,
    day_numbers,
    forecast_series,
    main_table,
    nowcast_series,
)
from jaxepi.figures.report.geography import match_shapes
from jaxepi.figures.report.layouts import ATTENTION, CLEANING, Layout
from jaxepi.figures.report.packing import Column
from jaxepi.status import Status
from jaxepi.tables.places.names import name_columns, place_labels


def level_of(result: Result) -> float:
    return float(result.run["options"].get("level") or 0.95)


def build_payload(result: Result, layout: Layout) -> dict[str, Any]:
    identifiers = result.places[result.run["place_columns"]]
    daily = Rows.of(main_table(result), identifiers)
    columns = daily_columns(result.command, daily)
    estimated = np.isfinite(columns[layout.panels[0].estimate].values) & (daily.place >= 0)
    has_estimate = np.bincount(daily.place[estimated], minlength=daily.places) > 0
    sizes = _sizes(result.places, daily, columns)
    atlas, shapes = match_shapes(identifiers)
    period_days = 7 if result.command == "forecast" else result.run["period_days"] or 1
    report_delay = _report_delay(daily.table)
    level = level_of(result)

    payload = {
        "places": _places(
            result.places, identifiers, shapes=shapes, size=sizes.tolist(), empty=(~has_estimate).tolist()
        ),
        "first_place": int(np.lexsort((sizes, has_estimate))[-1]),
        "facts": _facts(result.places, layout),
        "daily": daily.pack(columns),
        **_slider(
            daily.day[estimated] if estimated.any() else daily.day,
            daily.day[estimated & (daily.numbers("mostly_prior") != 1)],
        ),
        "period_days": period_days,
        "report_delay": report_delay,
        "level": f"{100 * level:g}%",
        "z": NormalDist().inv_cdf((1 + level) / 2),
        "map": atlas if len(identifiers) > 1 else None,
        "panels": [asdict(panel) for panel in layout.panels],
        "log": layout.log,
        "statuses": [str(status) for status in Status],
        "attention": list(ATTENTION.items()),
    }
    if result.command == "drift":
        name = result.run["options"]["drift"][0]
        payload["panels"][1]["title"] = (
            f"{result.run['options']['labels'].get(name, 'The drifting parameter')}, {name}"
        )
    if result.command == "forecast":
        payload |= {"ahead": True, "day": min(payload["days"], default=None)}
    if len(result.tables.get("forecast", ())):
        forecast = Rows.of(result.forecast, identifiers, "week_ending")
        payload["forecast"] = forecast_series(forecast, daily, report_delay, period_days)
    if len(result.tables.get("nowcast", ())):
        period = result.run["period_days"]
        payload["nowcast"] = nowcast_series(Rows.of(result.nowcast, identifiers), period) | {
            "period_days": period
        }
    if len(result.tables.get("groups", ())):
        names = result.groups[["group"]].drop_duplicates()
        groups = Rows.of(result.groups, names)
        labels = [str(name) for name in names["group"]]
        payload["groups"] = groups.pack(daily_columns(result.command, groups)) | {"labels": labels}
    return payload


def _places(table: pd.DataFrame, identifiers: pd.DataFrame, **more: list[Any]) -> list[dict[str, Any]]:
    names = name_columns(identifiers)
    fields = {
        "label": place_labels(identifiers),
        "codes": [" ".join(row) for row in identifiers.to_numpy(dtype=object)],
        "region": identifiers[names[1]].tolist() if len(names) > 1 else [""] * len(table),
        "status": table["status"].astype(str).tolist(),
        "message": table["message"].astype(object).fillna("").tolist(),
        **more,
    }
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]


def _sizes(places: pd.DataFrame, daily: Rows, columns: dict[str, Column]) -> NDArray[np.float64]:
    """Each place's total count, which sets the order of first appearance."""
    if "total" in places:
        return np.nan_to_num(places["total"].to_numpy(dtype=float))
    sizes = np.zeros(daily.places + 1)  # the last one takes rows of unknown places
    np.fmax.at(sizes, daily.place, columns["cases" if "cases" in columns else "observed"].values)
    return np.nan_to_num(sizes[:-1])


def _slider(days: NDArray[np.int64], informed: NDArray[np.int64]) -> dict[str, Any]:
    """The slider's days, and where it starts: the last day on which most places have an estimate."""
    if not len(days):
        return {"days": [], "day": None}
    first = days.min()
    places = np.bincount(days - first)
    firm = np.bincount(informed[np.isin(informed, days)] - first, minlength=len(places))
    starts = np.flatnonzero((2 * places >= places.max()) & (2 * firm >= firm.max()))
    start = starts[-1] if len(starts) else len(places) - 1
    return {"days": (first + np.flatnonzero(places)).tolist(), "day": int(first + start)}


def _report_delay(daily: pd.DataFrame) -> int:
    if "report_date" not in daily or daily.empty:
        return 0
    return int(day_numbers(daily["report_date"][:1])[0] - day_numbers(daily["date"][:1])[0])


def _facts(places: pd.DataFrame, layout: Layout) -> list[tuple[str, list[Any]]]:
    facts = {name: places[name] for name in layout.facts if name in places}
    facts |= {text: places[name].where(places[name] > 0) for name, text in CLEANING.items() if name in places}
    return [(name, [plain_value(value) for value in column.tolist()]) for name, column in facts.items()]


def plain_value(value: Any) -> float | str | None:
    """A table's cell as a short number, text, or None where it is missing."""
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        return f"{value.day} {value:%b %Y}"
    if isinstance(value, int | float):
        return None if math.isinf(value) else value if abs(value) >= 1000 else float(f"{value:.4g}")
    return str(value)
