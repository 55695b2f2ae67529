"""`jaxepi read`."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli.options import add_counts_arguments, read_counts

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result

HELP = "Show how files of counts are understood, and write them as one tidy table"
EXAMPLE = "jaxepi read confirmed.csv deaths.csv --out tidy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)


def run(args: argparse.Namespace) -> "Result":
    from jaxepi.analyses.result import Result

    counts = read_counts(args)
    tables = {"counts": counts.to_frame()} if args.out else {}
    return Result._of("read", tables, options={}, counts=counts)
