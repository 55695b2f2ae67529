"""`jaxepi rt` and `jaxepi mortality`."""

import argparse
from functools import partial

from jaxepi.cli.options import Command, add_counts_arguments, add_new_counts_arguments, numbers, run_on_counts


def add_arguments(
    prefixes: tuple[str, ...],
    title: str,
    mean: float,
    sd: float,
    prior: float,
    parser: argparse.ArgumentParser,
) -> None:
    add_counts_arguments(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--method",
        choices=("smooth", "cori"),
        help="smooth (default) allows for noise, weekdays and gaps; cori is EpiEstim's sliding window",
    )
    model.add_argument(
        "--pool", metavar="COLUMN", help="places with the same value here, or `all`, share a trend"
    )
    if prefixes == ("si",):
        model.add_argument(
            "--delay-mean",
            type=float,
            metavar="DAYS",
            help="from infection to report: dates estimates by infection",
        )
        model.add_argument("--delay-sd", type=float, metavar="DAYS", help="its SD (default: half the mean)")
    model.add_argument("--lag", type=int, metavar="N", help="date estimates N days earlier (default: 0)")
    model.add_argument("--forecast", type=int, metavar="DAYS", help="forecast weekly totals, up to 28 days")
    model.add_argument("--poisson", action="store_true", help="smooth: no overdispersion")
    model.add_argument("--window", type=int, metavar="N", help="cori: days in a window (default: 7)")
    for part in ("mean", "sd"):
        model.add_argument(
            f"--prior-{part}", type=float, metavar="X", help=f"cori: of the gamma prior (default: {prior})"
        )

    interval = parser.add_argument_group(title)
    if prefixes == ("si",):
        interval.add_argument(
            "--disease",
            metavar="NAME",
            help="a published one: covid, ebola, influenza, measles, sars or smallpox",
        )
    moments = {
        "mean": f"its mean (default: {mean})",
        "sd": f"its SD (default: {sd})",
        "mean-se": "standard error of the mean, if that is uncertain",
        "sd-se": "standard error of the SD",
    }
    for part, text in moments.items():
        interval.add_argument(*(f"--{p}-{part}" for p in prefixes), type=float, metavar="DAYS", help=text)
    interval.add_argument(
        *(f"--{prefix}-weights" for prefix in prefixes),
        type=numbers,
        metavar="W0,W1,...",
        help="in place of mean and SD: weights of day 0, 1, 2, ..., which start with 0 and sum to 1",
    )
    add_new_counts_arguments(parser)


RT = Command(
    "Estimate the reproduction number of every place, and forecast its cases",
    "jaxepi rt example --si-mean 5.8 --si-sd 4.5 --forecast 14",
    partial(add_arguments, ("si",), "serial interval", 5.8, 4.5, 5),
    run_on_counts,
)
MORTALITY = Command(
    "Estimate the deaths per case of every place, and forecast its deaths",
    "jaxepi mortality example --delay-mean 21 --delay-sd 7",
    partial(add_arguments, ("delay", "si"), "delay from case to death", 21, 7, 0.05),
    run_on_counts,
)
