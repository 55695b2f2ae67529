"""Simulate the bundled example: COVID-like totals for 60 made-up counties, in the New York Times's layout.

    python data/simulate_counties.py

Infections follow a renewal process whose reproduction number falls after a lockdown and then, in some
places, rises again. That is not the model that `jaxepi fit` assumes, and neither is a real epidemic.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

SEED = 2020
FIRST_DATE = "2020-03-07"
DAYS = 150
STATES = ["Simulated North", "Simulated East", "Simulated South", "Simulated West"]
COUNTIES = """
    Alder Aspen Banyan Birch Cypress Dogwood Ebony Elm Fir Ginkgo Hawthorn Hazel Hemlock Holly Hornbeam
    Juniper Larch Laurel Linden Magnolia Mahogany Maple Mulberry Myrtle Oak Olive Palm Poplar Quince Redwood
    Rowan Sassafras Sequoia Spruce Sycamore Tamarack Teak Tupelo Walnut Willow Yew Acacia Balsa Beech Catalpa
    Chestnut Elder Hickory Ironwood Jacaranda Kapok Mangrove Mimosa Pecan Persimmon Sumac Tamarind Wisteria
    Zelkova Elm
""".split()  # noqa: SIM905
WEEKDAY_EFFECT = np.array([0.75, 0.6, 0.9, 1.15, 1.2, 1.2, 1.2])


def delay(mean: float, sd: float, days: int) -> np.ndarray:
    """The chance of a gamma-distributed delay of 0, 1, 2... days."""
    edges = stats.gamma.cdf(np.arange(days + 1) - 0.5, (mean / sd) ** 2, scale=sd**2 / mean)
    return np.diff(edges) / edges[-1]


def epidemic(random: np.random.Generator, days: int, population: int) -> tuple[np.ndarray, np.ndarray]:
    """Total cases and deaths on each day, from the first case."""
    day = np.arange(days)
    lockdown = special.expit((day - random.uniform(14, 26)) / 4)
    reopening = special.expit((day - random.uniform(75, 110)) / 8)
    second_lockdown = special.expit((day - random.uniform(125, 170)) / 6)
    reproduction = (
        random.uniform(2.2, 3.0) * (1 - lockdown)
        + random.uniform(0.8, 1.0) * lockdown
        + random.uniform(-0.05, 0.5) * (reopening - 1.2 * second_lockdown)
    )
    generation = delay(5.0, 2.5, 21)[1:]
    imported = 3e-6 * population
    infections = np.zeros(days)
    for t in day:
        recent = infections[:t][::-1][: len(generation)]
        susceptible = max(1 - 3 * infections.sum() / population, 0)  # two in three are never found
        mean = imported + reproduction[t] * susceptible * recent @ generation[: len(recent)]
        infections[t] = random.poisson(mean * random.gamma(30, 1 / 30))

    reporting = WEEKDAY_EFFECT[(day - days) % 7] * random.gamma(20, 1 / 20, days)
    cases = random.poisson(infections * reporting)
    cases[0] = 1
    fatality = random.uniform(0.03, 0.07) * (1 - 0.65 * special.expit((day - 60) / 15))
    deaths = random.poisson(np.convolve(infections * fatality, delay(14, 7, 45))[:days])
    return cases.cumsum(), deaths.cumsum()


def simulate() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Counts with nothing awkward in them, and the populations."""
    random = np.random.default_rng(SEED)
    dates = pd.date_range(FIRST_DATE, periods=DAYS)
    counts, populations = [], []
    for index, county in enumerate(COUNTIES):
        # No state has the code 98, so these rows can never join to a real county's.
        names = {
            "county": county,
            "state": STATES[index * len(STATES) // len(COUNTIES)],
            "fips": f"98{2 * index + 1:03d}",
        }
        population = int(np.exp(random.uniform(np.log(4e4), np.log(3e6))))
        first_day = 0 if index == 0 else random.integers(0, 25)
        cases, deaths = epidemic(random, DAYS - first_day, population)
        counts.append(pd.DataFrame({"date": dates[first_day:], **names, "cases": cases, "deaths": deaths}))
        populations.append({**names, "population": population})
    return pd.concat(counts, ignore_index=True), pd.DataFrame(populations)


def make_awkward(counts: pd.DataFrame) -> pd.DataFrame:
    """Give a few places the faults of real files. data/README.md lists them."""
    counts = counts.astype({"deaths": "Int64"})
    county, date = counts["county"], counts["date"]
    counts.loc[county == "Birch", "deaths"] = 0
    counts.loc[county == "Kapok", "deaths"] = pd.NA
    handful = county == "Dogwood"
    counts.loc[handful, "cases"] = 1 + (date[handful] >= "2020-05-20") + 2 * (date[handful] >= "2020-07-11")
    counts.loc[handful, "deaths"] = 0
    corrected = (county == "Hazel") & (date >= "2020-05-15")
    counts.loc[corrected, "cases"] -= counts.loc[corrected, "cases"].iloc[0] // 8
    gap = (county == "Larch") & date.between("2020-05-04", "2020-05-12")
    before_reporting = (county == "Maple") & (date < "2020-04-20")
    unknown = counts[county == "Alder"].tail(30).assign(county="Unknown", fips="", cases=12, deaths=0)
    counts = pd.concat([counts[~gap & ~before_reporting], unknown])
    return counts.sort_values(["date", "state", "county"])


if __name__ == "__main__":
    folder = Path(__file__).parent
    counts, populations = simulate()
    compression = {"method": "gzip", "mtime": 0}  # the same bytes on every run
    make_awkward(counts).to_csv(folder / "simulated-counties.csv.gz", index=False, compression=compression)
    populations.to_csv(folder / "simulated-populations.csv", index=False)
