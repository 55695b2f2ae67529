"""The figures of Sibert (2020), as PNG files.

    python examples/county_figures.py
    python examples/county_figures.py nyt --place "Nassau, NY" --place "Cook, IL" --population people.csv

Without arguments it draws three of the bundled simulated counties.
"""

import argparse
import re
from pathlib import Path

import jaxepi

SIMULATED = ["Alder", "Ginkgo", "Oak"]
REAL = ["Nassau, NY", "Miami-Dade, FL", "Cook, IL", "Honolulu, HI"]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("source", nargs="?", default="example", help="a file of counts, or nyt")
parser.add_argument(
    "--place", action="append", help="a place to draw; by default, those of the paper's Figure 6"
)
parser.add_argument("--through", default="2020-08-03")
parser.add_argument("--population", help="a file of populations, for cases per 1,000")
parser.add_argument("--out", type=Path, default=Path("results/figures"))
args = parser.parse_args()

places = args.place or (SIMULATED if args.source == "example" else REAL)
result = jaxepi.fit(args.source, through=args.through, place=places)

figures = {"rates": jaxepi.plot(result, "rates", place=places)}
if args.population or "population" in result.places:
    figures["cases-per-1000"] = jaxepi.plot(
        result, "cases_per_1000", place=places, population=args.population
    )
for place in places:
    name = re.sub(r"\W+", "-", place.lower())
    figures[f"prevalence-{name}"] = jaxepi.plot(result, "prevalence", place=place)
    figures[f"diagnostic-{name}"] = jaxepi.plot(result, "diagnostic", place=place)

args.out.mkdir(parents=True, exist_ok=True)
for name, figure in figures.items():
    figure.savefig(args.out / f"{name}.png", dpi=150)
    print(args.out / f"{name}.png")
