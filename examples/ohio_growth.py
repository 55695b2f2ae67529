"""Peak growth of Ohio's counties in the autumn of 2020, against their population.

    python examples/ohio_growth.py nyt populations.csv

The counts are The New York Times's; the populations are any table with the columns fips and population.
log(deaths + 1) flattens the slopes of small places, so the spline's peaks follow population closely.
The convolution shows how much of that is real.
"""

import argparse
from pathlib import Path

import jaxepi

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("source", help="a file of counts by county, or nyt")
parser.add_argument("population", help="a file of populations")
parser.add_argument("--out", type=Path, default=Path("results/ohio"))
args = parser.parse_args()

counts = jaxepi.read(args.source, place="Ohio", through="2021-01-31", population=args.population)
args.out.mkdir(parents=True, exist_ok=True)
for method in ("spline", "convolution"):
    result = jaxepi.growth(
        counts, method=method, term="log(population)", start="2020-08-15", end="2020-12-15"
    )
    correlation = result.places["peak_growth"].corr(result.places["log(population)"])
    print(f"\n{method}: correlation of peak growth with log population {correlation:.2f}")
    print(result.regression.to_string(index=False, float_format="{:.3g}".format))
    jaxepi.plot(result, "regression").savefig(args.out / f"{method}-regression.png")
    jaxepi.plot(result, place="Franklin").savefig(args.out / f"{method}-franklin.png")
print(f"\nFigures are in {args.out}")
