"""jaxepi fit"""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli.options import add_batch_arguments, add_counts_arguments, read_counts

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result

HELP = "daily transmission and mortality rates of every place"
EXAMPLE = "jaxepi fit nyt --through 2020-08-03 --out results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--form",
        choices=("published", "printed"),
        default="published",
        help="the model behind the paper's table (default), or its printed equations",
    )
    model.add_argument(
        "--recovery", type=float, default=0.0, metavar="RATE", help="daily rate, for the printed form"
    )
    model.add_argument("--free-errors", action="store_true", help="estimate the two observation errors too")
    add_batch_arguments(parser)


def run(args: argparse.Namespace) -> "Result":
    counts = read_counts(args)
    from jaxepi.analyses.fit import fit

    return fit(
        counts,
        form=args.form,
        recovery=args.recovery,
        free_errors=args.free_errors,
        scheduler=args.scheduler,
        progress=True,
    )
