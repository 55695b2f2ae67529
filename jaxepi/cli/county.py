"""`jaxepi fit`."""

import argparse

from jaxepi.cli.options import Command, add_batch_arguments, add_counts_arguments, run_on_counts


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


FIT = Command(
    "Daily transmission and mortality rates of every place",
    "jaxepi fit nyt --through 2020-08-03 --out results",
    add_arguments,
    run_on_counts,
)
