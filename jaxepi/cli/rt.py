"""`jaxepi rt`."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli.new_counts import add_renewal_arguments, run_analysis
from jaxepi.cli.options import add_counts_arguments

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result

HELP = "Estimate the reproduction number of every place, and forecast its cases"
EXAMPLE = "jaxepi rt example --si-mean 5.8 --si-sd 4.5 --forecast 14"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)
    add_renewal_arguments(parser, prefixes=("si",), title="serial interval", mean=5.8, sd=4.5, prior=5)


def run(args: argparse.Namespace) -> "Result":
    return run_analysis("rt", args)
