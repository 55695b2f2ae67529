"""The county model in TMB, driven from Python. The counts are read here without jaxepi's reader."""

import json
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd

from jaxepi.runtime import core_count


def read_places(path: Path, through: str | None = None) -> dict[tuple[str, str], pd.DataFrame]:
    """Each named county's daily totals from its first case, NaN where not reported, by (county, state)."""
    rows = pd.read_csv(path, usecols=["date", "county", "state", "cases", "deaths"], parse_dates=["date"])
    rows = rows[rows["county"] != "Unknown"]
    if through:
        rows = rows[rows["date"] <= through]
    started = (rows["cases"] > 0).groupby([rows["county"], rows["state"]]).cummax()
    places = rows[started].set_index("date").groupby(["county", "state"])[["cases", "deaths"]]
    return {name: totals.asfreq("D") for name, totals in places}


def variant_of(totals: pd.DataFrame) -> str:
    """Mortality is identified only once deaths exceed the model's first state."""
    first = totals.iloc[0]
    initial_deaths = np.fmax(first["deaths"], 1) if first["cases"] > 10 else 1
    return "full" if totals["deaths"].max() > initial_deaths else "cases_only"


def job(
    totals: pd.DataFrame,
    *,
    variant: str | None = None,
    form: str = "published",
    recovery: float = 0.0,
    report_states: bool = False,
) -> dict:
    """One place as county.R wants it."""
    series = {name: [None if np.isnan(x) else x for x in totals[name].astype(float)] for name in totals}
    options = {"form": form, "recovery": recovery, "report_states": report_states}
    return {**series, "variant": variant or variant_of(totals), **options}


def fit(jobs: list[dict], *, cores: int | None = None) -> list[dict]:
    """TMB's fits in the jobs' order, each with its `seconds`. The cores get shares of like cost."""
    library = harness.compile_tmb(harness.PEERS / "county.cpp")
    costs = [(len(job["cases"]) * (2 if job["variant"] == "full" else 1)) ** 3 for job in jobs]
    shares: list[list[int]] = [[] for _ in range(min(cores or core_count(), len(jobs)))]
    for index in np.argsort(costs)[::-1]:
        min(shares, key=lambda share: sum(costs[i] for i in share)).append(int(index))

    with tempfile.TemporaryDirectory() as folder:
        files = [(Path(folder, f"places{i}.json"), Path(folder, f"fits{i}.json")) for i in range(len(shares))]
        for share, (places, _) in zip(shares, files, strict=True):
            places.write_text(json.dumps([jobs[index] for index in share]))
        harness.run_r_on_cores(harness.PEERS / "county.R", [(library, *pair) for pair in files], cores=cores)
        fits = {}
        for share, (_, written) in zip(shares, files, strict=True):
            fits.update(zip(share, json.loads(written.read_text()), strict=True))
    return [fits[index] for index in range(len(jobs))]
