"""The long tables of a result (daily, forecast, groups) as the series that the page draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxepi.analyses.shared.result import Result
from jaxepi.figures.report.packing import Column, pack_series

_FINE, _COARSE = 1000, 250  # steps in a unit of logarithm: errors of at most 0.05% and 0.2%
_MOST_FINE_ROWS = 2_000_000
_GROWTH_STEPS = 100  # times finer again, since growth rates are hundredths and not logarithms
_SMALLEST = 1e-12  # stands in for zero, which has no logarithm
_WEEKS_BEFORE_BACKTEST = 26
_WEEKS_BEFORE_FORECAST, _NOWCAST_PERIODS = 10, {1: 42, 7: 12}
_QUANTILES = {
    "median_lower": 0.025,
    "quartile_lower": 0.25,
    "median": 0.5,
    "quartile_upper": 0.75,
    "median_upper": 0.975,
}


@dataclass(frozen=True)
class Rows:
    """A long table with each row's place (its row in `identifiers`) and day (from 1970)."""

    table: pd.DataFrame
    place: NDArray[np.int64]
    day: NDArray[np.int64]
    places: int

    @classmethod
    def of(cls, table: pd.DataFrame, identifiers: pd.DataFrame, date: str = "date") -> "Rows":
        return cls(table, _positions(table, identifiers), day_numbers(table[date]), len(identifiers))

    def numbers(self, name: str) -> NDArray[np.float64]:
        if name not in self.table:
            return np.full(len(self.table), np.nan)
        return self.table[name].to_numpy(dtype=float, na_value=np.nan)

    def pack(self, columns: dict[str, Column]) -> dict[str, Any]:
        return pack_series(self.place, self.day, columns, places=self.places)


def day_numbers(dates: pd.Series) -> NDArray[np.int64]:
    return dates.to_numpy().astype("datetime64[D]").astype(np.int64)


def _positions(table: pd.DataFrame, identifiers: pd.DataFrame) -> NDArray[np.int64]:
    """Names are looked up once for each run of equal rows, which is many times faster than for each row."""
    if identifiers.columns.empty or table.empty:
        return np.zeros(len(table), dtype=np.int64)
    keys = table[identifiers.columns]
    starts_run = np.r_[True, np.zeros(len(table) - 1, dtype=bool)]
    for _, column in keys.items():
        starts_run[1:] |= np.asarray(column.array[1:] != column.array[:-1], dtype=bool)
    found = pd.MultiIndex.from_frame(identifiers).get_indexer(pd.MultiIndex.from_frame(keys[starts_run]))
    return found[np.cumsum(starts_run) - 1].astype(np.int64)


def daily_columns(command: str, rows: Rows) -> dict[str, Column]:
    """Columns under the names that the layouts use. `x_se` is on the scale that `x` is stored on."""
    steps = _FINE if len(rows.table) <= _MOST_FINE_ROWS else _COARSE

    def positive(name: str) -> Column:
        return Column(np.log(np.maximum(rows.numbers(name), _SMALLEST)), steps, log=True)

    if command == "fit":
        columns = {}
        for rate in ("beta", "mu"):
            columns[rate] = Column(rows.numbers(f"log_{rate}"), steps, log=True)
            columns[f"{rate}_se"] = Column(rows.numbers(f"log_{rate}_se"), steps)
        for count in ("cases", "deaths"):
            columns[count] = _counts(rows.numbers(count))
            columns[f"fitted_{count}"] = positive(f"fitted_{count}")
            columns[f"fitted_{count}_se"] = Column(rows.numbers(f"log_fitted_{count}_se"), steps)
        return columns

    if command == "forecast":
        ends = ("", "_lower", "_upper")
        return {
            name: _counts(rows.numbers(name)) for name in ("observed", *(f"median{end}" for end in ends))
        } | {f"ratio{end}": positive(f"ratio{end}") for end in ends}
    columns = {
        "observed": _counts(rows.numbers("observed")),
        "fitted": positive("fitted_daily" if "fitted_daily" in rows.table else "fitted"),
    }
    if command == "growth":
        return columns | {
            name: Column(rows.numbers(name), _GROWTH_STEPS * steps) for name in ("growth", "growth_se")
        }
    columns |= {
        "median": positive("median"),
        "median_lower": positive("lower"),
        "median_upper": positive("upper"),
    }
    if command == "drift":
        columns |= {f"drift{end}": positive(f"drift{end}") for end in ("", "_lower", "_upper")}
    if command == "rt":
        columns["probability_above_one"] = Column(rows.numbers("probability_above_one"), _COARSE)
    if (mostly_prior := rows.numbers("mostly_prior") == 1).any():
        columns["mostly_prior"] = Column(mostly_prior)
    return columns


def _counts(values: NDArray[np.float64]) -> Column:
    if not (np.abs(values - np.rint(values)) > 0).any():
        return Column(values, 1)
    return Column(values, 10 ** max(2, 4 - int(np.log10(np.nanmax(np.abs(values))))))


def main_table(result: Result) -> pd.DataFrame:
    """`daily`, or a forecast's weeks: those reported, with their forecasts of a week before, and those to
    come.
    """
    if result.command == "drift":
        first = result.run["options"]["drift"][0]
        names = {"median": "rt", "lower": "rt_lower", "upper": "rt_upper"} | {
            f"drift{end}": first + end for end in ("", "_lower", "_upper")
        }
        return result.daily.assign(**{name: result.daily[column] for name, column in names.items()})
    if result.command != "forecast":
        return result.daily
    keys, bands = (
        [*result.run["place_columns"], "date"],
        {"median": 0.5, "median_lower": 0.025, "median_upper": 0.975},
    )
    table, ahead = result.weekly, result.forecast.rename(columns={"week_ending": "date"})
    shown = result.run["options"]["backtest"] + _WEEKS_BEFORE_BACKTEST
    table = table[table["date"] > table["date"].max() - pd.Timedelta(weeks=shown)]
    if "backtest" in result.tables:
        names = {"week_ending": "date", "lower": "median_lower", "upper": "median_upper"}
        table = table.merge(
            result.backtest.query("weeks_ahead == 1").rename(columns=names)[[*keys, *bands]], how="left"
        )
    last = result.places["last_week"].to_numpy()[_positions(ahead, result.places[keys[:-1]])]
    ratios = {
        name.replace("median", "ratio"): (ahead["value"] / np.where(last > 0, last, np.nan))[
            ahead["quantile"] == p
        ].to_numpy()
        for name, p in bands.items()
    }
    return pd.concat([table, ahead.loc[ahead["quantile"] == 0.5, keys].assign(**ratios)], ignore_index=True)


def nowcast_series(nowcast: Rows, period_days: int) -> dict[str, Any]:
    recent = nowcast.day > nowcast.day.max() - _NOWCAST_PERIODS[period_days] * period_days
    names = {"observed": "reported", "median": "median", "median_lower": "lower", "median_upper": "upper"}
    columns = {name: _counts(nowcast.numbers(column)[recent]) for name, column in names.items()}
    return pack_series(nowcast.place[recent], nowcast.day[recent], columns, places=nowcast.places)


def forecast_series(forecast: Rows, daily: Rows, report_delay: int, period_days: int) -> dict[str, Any]:
    """Each place's last reported weeks, then the quantiles of its weeks ahead."""
    ahead = forecast.numbers("weeks_ahead").astype(int)
    known = forecast.place >= 0
    weeks = np.arange(1 - _WEEKS_BEFORE_FORECAST, ahead.max() + 1)
    shape = (forecast.places, len(weeks))
    origin = np.zeros(forecast.places, dtype=np.int64)
    origin[forecast.place[known]] = (forecast.day - 7 * ahead)[known]

    grids = {}
    for name, quantile in _QUANTILES.items():
        chosen = known & np.isclose(forecast.numbers("quantile"), quantile)
        grids[name] = np.full(shape, np.nan)
        grids[name][forecast.place[chosen], ahead[chosen] - weeks[0]] = forecast.numbers("value")[chosen]

    observed = daily.numbers("observed")
    days_back = origin[daily.place] - daily.day - report_delay
    # A week that opens before the place's first row would show only part of its total.
    first_day = np.full(daily.places, np.iinfo(np.int32).max)
    np.minimum.at(first_day, daily.place, daily.day + report_delay)
    recent = (
        (daily.place >= 0) & (days_back >= 0) & (days_back < 7 * _WEEKS_BEFORE_FORECAST) & ~np.isnan(observed)
    )
    cells = (daily.place[recent], -(days_back[recent] // 7) - weeks[0])
    grids["observed"] = np.full(shape, np.nan)
    grids["observed"][cells] = 0
    np.add.at(grids["observed"], cells, observed[recent])
    week_ending = origin[:, None] + 7 * weeks
    grids["observed"][week_ending - 7 + period_days < first_day[:, None]] = np.nan

    place, week = np.nonzero(np.isfinite(grids["observed"]) | np.isfinite(grids["median"]))
    columns = {name: _counts(grid[place, week]) for name, grid in grids.items()}
    return pack_series(place, week_ending[place, week], columns, places=forecast.places)
