"""Thailand's Rt and deaths per case, from Johns Hopkins CSSE's global files (CC BY 4.0).

    python examples/thailand_rt.py time_series_covid19_{confirmed,deaths}_global.csv

The one-day window and four-day lag are those of the Ramathibodi Hospital estimates of 2021. The smooth
method beside them shows how much of their day-to-day movement is noise.
"""

import argparse
from pathlib import Path

import jaxepi

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("files", nargs=2, help="the files of cases and of deaths")
parser.add_argument("--through", default="2021-10-01")
parser.add_argument("--out", type=Path, default=Path("results/thailand"))
args = parser.parse_args()

counts = jaxepi.read(args.files, place="Thailand", through=args.through)
results = {
    "rt-one-day": jaxepi.rt(counts, method="cori", window=1, lag=4),
    "rt-smooth": jaxepi.rt(counts, lag=4, forecast=28),
    "mortality-cori": jaxepi.mortality(counts, method="cori"),
    "mortality-smooth": jaxepi.mortality(counts),
}

args.out.mkdir(parents=True, exist_ok=True)
for name, result in results.items():
    latest = result.places.iloc[0]
    print(
        f"{name}, {latest.date:%Y-%m-%d}: {latest['median']:.3g} ({latest.lower:.3g} to {latest.upper:.3g})"
    )
    jaxepi.plot(result).savefig(args.out / f"{name}.png")
jaxepi.plot(results["rt-smooth"], "forecast").savefig(args.out / "forecast.png")
print(f"Figures are in {args.out}")
