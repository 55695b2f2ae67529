"""`jaxepi forecast`."""

import argparse

import jaxepi
from jaxepi.cli.options import Command, add_counts_arguments, add_mending_arguments, run_on_counts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser, week_flags=["--week-system"])
    group = parser.add_argument_group("forecast")
    group.add_argument(
        "--weeks", dest="weeks_ahead", type=int, metavar="N", help="weeks to forecast, up to 8 (default: 4)"
    )
    group.add_argument("--outcome", choices=("cases", "deaths"), help="default: cases, if the input has them")
    group.add_argument(
        "--pool",
        metavar="COLUMN",
        help="learn from places with the same value here, from `all` (default) or from `none`",
    )
    group.add_argument(
        "--backtest", type=int, metavar="ROUNDS", help="also forecast so many earlier weeks, and score them"
    )
    group.add_argument(
        "--hub", metavar="TARGET", help="write hub.csv for this target, such as 'wk inc flu hosp'"
    )
    group.add_argument(
        "--reference-date",
        metavar="DATE",
        help="the hub round's Saturday (default: the one after the last week)",
    )
    add_mending_arguments(parser)


def run(args: argparse.Namespace) -> "jaxepi.Result":
    return run_on_counts(args, **{} if args.weeks_ahead is None else {"weeks": args.weeks_ahead})


FORECAST = Command(
    "Forecast the weekly totals of every place",
    "jaxepi forecast example --weeks 4 --backtest 4",
    add_arguments,
    run,
)
