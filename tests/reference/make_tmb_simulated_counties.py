"""Write tmb-simulated-counties.json: TMB's fits of places in the bundled simulated example.

    python tests/reference/make_tmb_simulated_counties.py

Needs R with TMB and jsonlite. The template is benchmarks/peers/county.cpp.

In the printed form, smooth totals send sigma_eta to zero, where TMB's standard errors mean nothing. Roughened
copies, whose counts are stored with their figures, put that form's optimum in the interior.
"""

import json
import sys
from pathlib import Path

import numpy as np

CHECKOUT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(CHECKOUT / "benchmarks"))

from peers import county_tmb  # noqa: E402

ORDINARY = ("Alder", "Simulated North")
TWO_DEATHS = ("Redwood", "Simulated East")
FALLING_TOTAL = ("Hazel", "Simulated North")
GAP = ("Larch", "Simulated East")
LATE_START = ("Maple", "Simulated East")
NO_DEATHS = ("Birch", "Simulated North")
EMPTY_DEATHS = ("Kapok", "Simulated West")

# Form, recovery rate, whether roughened, places.
CASES = [
    (
        "published",
        0.0,
        False,
        [ORDINARY, TWO_DEATHS, FALLING_TOTAL, GAP, LATE_START, NO_DEATHS, EMPTY_DEATHS],
    ),
    ("printed", 0.0, False, [ORDINARY, LATE_START, NO_DEATHS]),
    ("printed", 0.0, True, [ORDINARY, GAP, NO_DEATHS]),
    ("printed", 0.1, True, [ORDINARY, NO_DEATHS]),
]
SIGMAS = ["sigma_eta", "sigma_beta", "sigma_mu"]
PATHS = {"log_beta": "log_beta", "log_mu": "log_mu", "x": "log_fitted_cases", "d": "log_fitted_deaths"}


def roughen(totals):
    """Multiply by a random walk that starts at one and is pulled back towards it."""
    shocks = np.random.default_rng(1).normal(0, 0.2, totals.shape)
    walk = np.zeros(totals.shape)
    for day in range(1, len(walk)):
        walk[day] = 0.9 * walk[day - 1] + shocks[day]
    return np.ceil(totals * np.exp(walk))


def figures_of(fit, variant, dates):
    estimate, se = fit["estimate"], fit["se"]
    figures = {"days": len(dates), "nll_at_start": fit["nll_at_start"], "nll": fit["nll"]}
    for sigma in SIGMAS if variant == "full" else SIGMAS[:2]:
        figures[sigma] = np.exp(estimate[f"log_{sigma}"])
        figures[f"log_{sigma}_se"] = se[f"log_{sigma}"]
    days = np.linspace(1, len(dates) - 1, 6).astype(int)
    daily = {"date": list(dates[days].strftime("%Y-%m-%d"))}
    for path, column in PATHS.items():
        if variant == "full" or path in ("log_beta", "x"):
            daily[column] = [estimate[path][day] for day in days]
            daily[f"{column}_se"] = [se[path][day] for day in days]
    return figures | {"converged": fit["converged"], "daily": daily}


if __name__ == "__main__":
    example = county_tmb.read_places(CHECKOUT / "data" / "simulated-counties.csv.gz")
    lines = []
    for form, recovery, rough, names in CASES:
        series = [roughen(example[name]) if rough else example[name] for name in names]
        jobs = [county_tmb.job(each, form=form, recovery=recovery, report_states=True) for each in series]
        for (county, state), totals, job, fit in zip(names, series, jobs, county_tmb.fit(jobs), strict=True):
            record = {"county": county, "state": state, "form": form, "recovery": recovery}
            record |= {"variant": job["variant"], **figures_of(fit, job["variant"], totals.index)}
            if rough:
                record["roughened"] = {"cases": job["cases"], "deaths": job["deaths"]}
            lines.append(json.dumps(record))
    Path(__file__).with_name("tmb-simulated-counties.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
