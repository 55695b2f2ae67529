"""`jaxepi growth`."""

import argparse

from jaxepi.cli.options import Command, add_counts_arguments, add_new_counts_arguments, run_on_counts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--method",
        choices=("convolution", "spline"),
        help="convolution (default) models the counts and the delay; spline smooths log(deaths + 1)",
    )
    model.add_argument("--delay-mean", type=float, metavar="DAYS", help="infection to death (default: 23.9)")
    model.add_argument("--delay-sd", type=float, metavar="DAYS", help="its SD (default: 0.4 of the mean)")
    model.add_argument("--df", type=float, help="spline: degrees of freedom (default: one per 28 days)")

    across = parser.add_argument_group("across places")
    across.add_argument("--start", metavar="DATE", help="first day of infection for the peak and the mean")
    across.add_argument("--end", metavar="DATE", help="the last such day")
    across.add_argument("--covariates", metavar="FILE", help="table with a row for each place")
    across.add_argument(
        "--term",
        action="append",
        metavar="NAME",
        help="a column, or log(column), to regress on (repeatable; default: every column of the covariates)",
    )
    across.add_argument("--group", metavar="NAME", help="compare the groups that this column names")
    across.add_argument("--summary", choices=("peak", "mean"), help="what to regress (default: peak)")
    add_new_counts_arguments(parser)


GROWTH = Command(
    "Estimate the growth rate of every place from its deaths, and regress it on covariates",
    "jaxepi growth example --term 'log(population)' --group state",
    add_arguments,
    run_on_counts,
)
