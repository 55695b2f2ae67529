"""The whole `jaxepi fit` command beside TMB, on every US county.

    python benchmarks/counties.py [--parts 2020 2021 scaling] [--no-tmb]

2020     counties through 2020-08-03: with an empty cache, cached, and cached after the file gains a day
2021     counties through 2021-05-12
scaling  ten times the places and ten times the days, on simulated counts; needs neither data nor R

jaxepi runs on the GPUs if JAX finds any, and otherwise on all cores. Its times run from the interpreter's
start to its exit. TMB fits a seeded sample, which is scaled to the places that jaxepi estimated and shared
perfectly among the same cores; its compilation, start-up, reading and writing are not counted.
"""

import argparse
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from peers import county_tmb

from jaxepi.runtime import bundled, core_count
from jaxepi.status import Status

STATUSES = [status.name.lower() for status in Status]
SEED = 1


@dataclass(frozen=True)
class Measured:
    work: str
    seconds: float
    peak_gb: float
    places: pd.DataFrame

    @property
    def estimated(self) -> pd.DataFrame:
        return self.places[self.places["status"].isin(STATUSES[:3])]

    @property
    def county_days(self) -> int:
        return int(self.estimated["days"].sum())


def measure(work: str, *arguments: object, repeats: int = 1) -> Measured:
    """The median time and the largest peak of `jaxepi fit`, and the places that it wrote."""
    with tempfile.TemporaryDirectory() as out:
        runs = [harness.run_jaxepi("fit", *arguments, "--no-report", "--out", out) for _ in range(repeats)]
        places = pd.read_csv(Path(out, "places.csv")).set_index(["county", "state"])
    seconds = statistics.median(run.seconds for run in runs)
    return Measured(work, seconds, max(run.peak_gb for run in runs), places)


def time_tmb(path: Path, through: str, ours: Measured, sample: dict[str, list[int]]) -> tuple[float, float]:
    """TMB's seconds for all places and their standard error, from a stratified sample.

    `sample` gives, for each variant, how many places to draw from each of as many equal groups by length.
    """
    totals = county_tmb.read_places(path, through)
    places = ours.estimated.sort_index().sort_values("days", kind="stable")
    random = np.random.default_rng(SEED)
    strata = []
    for variant, draws in sample.items():
        names = places.index[places["variant"] == variant].to_numpy()
        for group, count in zip(np.array_split(names, len(draws)), draws, strict=True):
            strata.append((len(group), random.choice(group, min(count, len(group)), replace=False)))
    drawn = [name for _, names in strata for name in names]
    fits = dict(zip(drawn, county_tmb.fit([county_tmb.job(totals[name]) for name in drawn]), strict=True))

    total = variance = 0.0
    for size, names in strata:
        seconds = [fits[name]["seconds"] for name in names]
        total += size * np.mean(seconds) if size else 0.0
        variance += size * (size - len(names)) * np.var(seconds, ddof=1) / len(names) if size > 1 else 0.0

    both = [name for name in drawn if fits[name]["converged"] and places.loc[name, "status"] == "converged"]
    apart = {name: abs(fits[name]["nll"] - places.loc[name, "nll"]) for name in both}
    agreeing = [gap for gap in apart.values() if gap < 1e-3]
    print(
        f"Through {through}, TMB fitted {len(drawn)} of {len(places):,} places, which scales to "
        f"{total / len(places):.3g} s a place on one core. Both converged for {len(both)}; "
        f"{len(agreeing)} have marginal nlls at most {max(agreeing, default=np.nan):.1e} apart.\n"
    )
    for name in (name for name, gap in apart.items() if gap >= 1e-3):
        theirs, own = fits[name]["nll"], places.loc[name, "nll"]
        print(f"{', '.join(name)} differs: TMB's nll is {theirs:.2f} and jaxepi's {own:.2f}.\n")
    return total / core_count(), np.sqrt(variance) / core_count()


def real_counties(args: argparse.Namespace) -> None:
    results: list[tuple[Measured, tuple[float, float] | None]] = []

    def source(name: str) -> Path:
        if args.quick:
            return bundled("simulated-counties.csv.gz")
        return args.file or harness.data_file(args, f"nyt/{name}")

    def peer(path: Path, through: str, ours: Measured, sample: dict) -> tuple[float, float] | None:
        sample = {"full": [2], "cases_only": [2]} if args.quick else sample
        return None if args.no_tmb else time_tmb(path, through, ours, sample)

    if "2020" in args.parts:
        path, through = source("us-counties-2020-08-04.csv.gz"), "2020-05-31" if args.quick else "2020-08-03"
        next_day = str(np.datetime64(through) + np.timedelta64(1, "D"))
        first = measure(f"Through {through}, first run", path, "--through", through)
        # Before any repeat, so that only the first run has filled the cache.
        longer = measure(f"Through {next_day} (a day more), cached", path, "--through", next_day)
        cached = measure(f"Through {through}, cached", path, "--through", through, repeats=args.repeats)
        tmb = peer(path, through, cached, {"full": [8, 8, 8, 12], "cases_only": [6, 6]})
        results += [(first, tmb), (cached, tmb), (longer, tmb)]
    if "2021" in args.parts:
        path, through = source("us-counties-2021-05-12.csv.gz"), "2020-08-03" if args.quick else "2021-05-12"
        first = measure(f"Through {through}, first run at this length", path, "--through", through)
        cached = measure(f"Through {through}, cached", path, "--through", through)
        tmb = peer(path, through, cached, {"full": [2, 2], "cases_only": [2]})
        results += [(first, tmb), (cached, tmb)]

    header = [
        "Work",
        "jaxepi (s)",
        "µs a county-day",
        "Peak memory (GB)",
        "TMB (s) ± SE",
        "Times faster ± SE",
    ]
    rows = []
    for ours, tmb in results:
        peer_cells = [_with_error(*tmb), _with_error(*np.divide(tmb, ours.seconds))] if tmb else [None, None]
        rows.append(
            [ours.work, ours.seconds, 1e6 * ours.seconds / ours.county_days, ours.peak_gb, *peer_cells]
        )
    print(harness.markdown_table(header, rows), end="\n\n")
    print_statuses([ours for ours, _ in results if "cached" in ours.work])


def simulated_counts(places: int, days: int) -> pd.DataFrame:
    """Outbreaks that take off and then come in waves for as long as is asked."""
    random = np.random.default_rng(SEED)
    day = np.arange(days)
    size, period, phase = (random.uniform(*span, (places, 1)) for span in [(1, 5), (15, 35), (0, 7)])
    rate = np.exp(size + np.sin(day / period + phase)) / (1 + 100 * np.exp(-day / 5))
    cases = random.poisson(rate * random.gamma(8, 1 / 8, rate.shape))
    cases[:, 0] = 1
    deaths = random.binomial(np.pad(cases, ((0, 0), (14, 0)))[:, :days], 0.02)
    return pd.DataFrame(
        {
            "date": np.tile(pd.date_range("2020-03-01", periods=days).strftime("%Y-%m-%d"), places),
            "county": np.repeat([f"Place {index}" for index in range(places)], days),
            "state": "Simulated",
            "cases": cases.cumsum(axis=1).ravel(),
            "deaths": deaths.cumsum(axis=1).ravel(),
        }
    )


def scaling(args: argparse.Namespace) -> None:
    places, days = (8, 25) if args.quick else (1000, 150)
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for shape in [(1, days), (places, days), (10 * places, days), (places, 10 * days)]:
            path = Path(folder, "counts.csv")
            simulated_counts(*shape).to_csv(path, index=False)
            measure("Filling the cache", path)
            results.append(measure(f"{shape[0]:,} x {shape[1]:,}", path))
    start_up, base, *_ = results
    header = ["Simulated places x days, cached", "Seconds", "Times the first row", "Peak memory (GB)"]
    rows = [
        [each.work, each.seconds, each.seconds / base.seconds, each.peak_gb, 1e6 * net / each.county_days]
        for each in results[1:]
        for net in [each.seconds - start_up.seconds]
    ]
    print(harness.markdown_table([*header, "µs a county-day, less start-up"], rows), end="\n\n")
    print(f"Start-up, which is the command on one place, takes {start_up.seconds:.2f} s.\n")
    print_statuses(results[1:])


def print_statuses(results: list[Measured]) -> None:
    rows = []
    for each in results:
        tally, count = each.places["status"].value_counts(), len(each.places)
        shares = [f"{tally.get(status, 0):,} ({tally.get(status, 0) / count:.1%})" for status in STATUSES]
        rows.append([each.work, count, each.county_days, *shares])
    print(harness.markdown_table(["Work", "Places", "County-days fitted", *STATUSES], rows), end="\n\n")


def _with_error(value: float, error: float) -> str:
    digits = 0 if value >= 10 else 1
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parts = ["2020", "2021", "scaling"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="run only these")
    parser.add_argument("--no-tmb", action="store_true", help="leave TMB's columns empty")
    parser.add_argument("--file", type=Path, help="the Times's us-counties.csv, in place of those in --data")
    parser.add_argument("--repeats", type=int, default=3, help="cached 2020 runs, of which the median counts")
    args = parser.parse_args()
    print(harness.hardware(), end="\n\n")
    with harness.fresh_cache():
        if {"2020", "2021"} & set(args.parts):
            real_counties(args)
        if "scaling" in args.parts:
            scaling(args)
