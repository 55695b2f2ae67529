"""`jaxepi simulate`."""

import argparse
from typing import TYPE_CHECKING, Any

from jaxepi.cli.options import add_batch_arguments, say

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result

HELP = "Run the stochastic regional model."
EXAMPLE = "jaxepi simulate example --runs 100"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--runs", metavar="N", type=int, default=100, help="epidemics to simulate (default: 100)"
    )
    add_model_arguments(parser)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """What `simulate` and `calibrate` share."""
    parser.add_argument(
        "config", metavar="FILE.toml", help="the model's configuration, or example (simulated)"
    )
    parser.add_argument("--data", metavar="DIR", help="folder of the tables that the configuration names")
    parser.add_argument("--through", metavar="DATE", help="stop on this day, if it is before the file's end")
    parser.add_argument(
        "--place", metavar="NAME", action="append", help="write only this region (repeatable)"
    )
    parser.add_argument("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    parser.add_argument(
        "--seed", metavar="N", type=int, help="of the random numbers (default: the file's, or 0)"
    )
    add_batch_arguments(parser)


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    names = ("data", "through", "place", "level", "seed", "scheduler")
    return {name: getattr(args, name) for name in names} | {"progress": True}


def run(args: argparse.Namespace) -> "Result":
    from jaxepi.analyses.simulate import simulate

    result = simulate(args.config, runs=args.runs, **model_options(args))
    say(result.run["summary"])
    return result
