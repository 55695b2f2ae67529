"""Table 2 of Sibert (2020): the fitted model for 32 large US counties, by median transmission rate.

    python examples/county_table.py                  # the bundled simulated counties
    python examples/county_table.py us-counties.csv  # the New York Times's file, or `nyt` to download it

The Times has revised some counts since, so the paper's exact figures need the file as it was on 2020-08-04.
"""

import sys

import pandas as pd

import jaxepi

COUNTIES = {
    "Arizona": ["Maricopa"],
    "California": [
        *["Alameda", "Los Angeles", "Orange", "Riverside", "Sacramento"],
        *["San Bernardino", "San Diego", "Santa Clara"],
    ],
    "Florida": ["Broward", "Hillsborough", "Miami-Dade", "Orange", "Palm Beach"],
    "Hawaii": ["Honolulu"],
    "Illinois": ["Cook"],
    "Massachusetts": ["Middlesex"],
    "Michigan": ["Oakland", "Wayne"],
    "Minnesota": ["Hennepin"],
    "Nevada": ["Clark"],
    "New York": ["Nassau", "New York City"],
    "Ohio": ["Franklin"],
    "Oregon": ["Multnomah"],
    "Pennsylvania": ["Philadelphia"],
    "Texas": ["Bexar", "Dallas", "Harris", "Tarrant", "Travis"],
    "Washington": ["King"],
}
COLUMNS = ["p0", "f", "sigma_eta", "sigma_beta", "sigma_mu", "sigma_cases", "sigma_deaths"]


def table(source: str) -> pd.DataFrame:
    names = [f"{county}, {state}" for state, counties in COUNTIES.items() for county in counties]
    result = jaxepi.fit(
        source, through="2020-08-03", place="Simulated South" if source == "example" else names
    )

    # The paper counts steps rather than days, and calls the marginal negative log likelihood f.
    places = result.places.assign(n=lambda rows: rows["days"] - 1, f=lambda rows: rows["nll"])
    places.index = places["county"] + ", " + places["state"]
    figures = places[["n", *COLUMNS, "median_beta", "median_mu"]].astype(float).sort_values("median_beta")
    figures.loc["Median"] = figures.median()
    return figures.assign(status=places["status"]).fillna({"status": ""})


if __name__ == "__main__":
    print(table(sys.argv[1] if len(sys.argv) > 1 else "example").to_string(float_format="{:.3g}".format))
