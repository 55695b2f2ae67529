"""`jaxepi read`."""

import argparse

import jaxepi
from jaxepi.cli.options import Command, add_counts_arguments, read_counts


def run(args: argparse.Namespace) -> "jaxepi.Result":
    from jaxepi.analyses.shared.result import result_of

    counts = read_counts(args)
    tables = {"counts": counts.to_frame()} if args.out else {}
    return result_of("read", tables, options={}, counts=counts)


READ = Command(
    "Show how files of counts are understood, and write them as one tidy table",
    "jaxepi read confirmed.csv deaths.csv --out tidy",
    add_counts_arguments,
    run,
)
