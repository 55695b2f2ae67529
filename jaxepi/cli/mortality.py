"""`jaxepi mortality`."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli.new_counts import add_renewal_arguments, run_analysis
from jaxepi.cli.options import add_counts_arguments

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result

HELP = "Estimate the deaths per case of every place, and forecast its deaths"
EXAMPLE = "jaxepi mortality example --delay-mean 21 --delay-sd 7"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)
    add_renewal_arguments(
        parser, prefixes=("delay", "si"), title="delay from case to death", mean=21, sd=7, prior=0.05
    )


def run(args: argparse.Namespace) -> "Result":
    return run_analysis("mortality", args)
