"""`cori` against EpiEstim, for speed and agreement, and the whole of `rt` and `drift`, on US counties.

EpiEstim takes no negative or missing counts, so both get the series after jaxepi's cleaning for the
comparison of figures. jaxepi's time includes that cleaning and the result tables; EpiEstim's does not.
"""

import json
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import jaxepi
from jaxepi.models.series.cleaning import clean_counts
from jaxepi.models.series.gaps import spread_reports
from jaxepi.runtime import core_count

THROUGH = "2020-08-03"
COMMANDS = ("rt", "rt --delay-mean 8 --pool state", "drift")
FIGURES = ["mean", "sd", "lower", "median", "upper"]
OUTBREAKS = """
library(EpiEstim)
names <- c("Flu1918", "Flu2009", "Measles1861", "MockRotavirus", "SARS2003", "Smallpox1972",
           "flu_2009_NYC_school", "mers_2014_15")
data(list = names)
series <- lapply(mget(names), function(outbreak) {
  counts <- outbreak$incidence
  if (!is.data.frame(counts)) return(list(cases = counts, imported = 0 * counts))
  if (is.null(counts$local)) return(list(cases = counts$I, imported = 0 * counts$I))
  list(cases = counts$local + counts$imported, imported = counts$imported)
})
cat(jsonlite::toJSON(series))
"""


def county_series(counts):
    """Cleaned daily cases of each county from its first report; one case in ten is called imported."""
    cleaned = clean_counts(counts.cases.new, counts.cases.span)
    series = {}
    for label, daily in zip(counts.labels, spread_reports(cleaned.new, cleaned.span), strict=True):
        cases = np.nan_to_num(daily[np.argmax(~np.isnan(daily)) :]).round()
        if len(cases) > 8 and cases.any():
            series[label] = {"cases": cases.tolist(), "imported": (cases // 10).tolist()}
    return series


def epiestim(series, folder):
    """Its estimates, and its seconds with the series shared among the cores."""
    names, cores = list(series), min(core_count(), len(series))
    jobs = [(folder / f"{core}.json", folder / f"{core}.csv") for core in range(cores)]
    for core, (path, _) in enumerate(jobs):
        shared = {name: series[name] for name in names[core::cores]}
        for one in shared.values():
            one["imported"][0] = one["cases"][0]  # what EpiEstim does itself, with a warning
        path.write_text(json.dumps(shared))
    runs = harness.run_r_on_cores(harness.PEERS / "epiestim.R", jobs)
    return pd.concat(pd.read_csv(path) for _, path in jobs).dropna(), max(float(run.output) for run in runs)


def largest_difference(series, theirs, *, clean):
    """Over all figures of all windows, which must be the same windows."""
    table = pd.concat(pd.DataFrame(one).assign(place=name) for name, one in series.items())
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index, unit="D")
    counts = jaxepi.read(table, counts="new", imported_column="imported")
    ours = jaxepi.rt(counts, method="cori", clean=clean).daily
    ours["day"] = (ours["date"] - pd.Timestamp("2019-12-31")).dt.days
    ours, theirs = (found.set_index(["place", "day"])[FIGURES] for found in (ours, theirs))
    return float(np.max((ours - theirs).abs().to_numpy()))


def main():
    parser = harness.parser(__doc__)
    harness.add_earlier(parser)
    args = parser.parse_args()
    path = harness.data_file(args, "nyt/us-counties-2020-08-04.csv.gz")
    place = "Delaware, Ohio" if args.quick else None
    counts = jaxepi.read(path, through=THROUGH, place=place)
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        jaxepi.rt(counts, method="cori")
        seconds.append(time.perf_counter() - start)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        counties, outbreaks = county_series(counts), json.loads(harness.run_r("-e", OUTBREAKS).output)
        of_counties, peer_seconds = epiestim(counties, folder)
        of_outbreaks, _ = epiestim(outbreaks, folder)
        rows = [
            [f"EpiEstim, {len(counties):,} counties in memory", None, peer_seconds, ""],
            [
                f"cori, {len(counts.places):,} counties in memory",
                seconds[0],
                min(seconds[1:]),
                f"{peer_seconds / min(seconds[1:]):.0f} times faster",
            ],
        ]
        arguments = [path, "--through", THROUGH, "--no-report", *(["--place", place] if place else [])]
        for command, checkout in [
            *((command, harness.CHECKOUT) for command in COMMANDS),
            *((command, args.earlier) for command in ("rt", "fit") if args.earlier),
        ]:
            label = f"`jaxepi {command}`" + ", earlier release" * (checkout != harness.CHECKOUT)
            words = [*command.split(), *arguments, "--out", folder / str(len(rows))]
            with harness.fresh_cache():
                runs = [harness.run_jaxepi(*words, checkout=checkout) for _ in range(2)]
            rows.append([label, *(run.seconds for run in runs), f"{runs[0].peak_gb:.2f} GB"])
        places = jaxepi.load(folder / "2").places.query("total >= 50")

    print(harness.hardware(), end="\n\n")
    print(harness.markdown_table(["", "first run (s)", "cached (s)", ""], rows))
    by_county = largest_difference(counties, of_counties, clean=False)
    by_outbreak = largest_difference(outbreaks, of_outbreaks, clean=True)
    print(
        f"\nLargest difference from EpiEstim: {by_county:.1e} in "
        f"{len(of_counties):,} windows of counties, {by_outbreak:.1e}"
        f" in its {len(outbreaks)} bundled outbreaks."
    )
    print(f"smooth estimates {places['mean'].notna().sum():,} of the {len(places):,} places with 50 cases.")


if __name__ == "__main__":
    main()
