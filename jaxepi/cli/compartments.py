"""`jaxepi scenario` and `jaxepi drift`."""

import argparse

import jaxepi
from jaxepi.cli.options import (
    Command,
    add_batch_arguments,
    add_counts_arguments,
    add_new_counts_arguments,
    call,
    run_on_counts,
    say,
)
from jaxepi.errors import InputError

_MOST_ROWS_SHOWN = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE.toml",
        nargs="?",
        help="scenarios, interventions, and any sweep, uncertainty, inverse question or fit",
    )
    parser.add_argument("--model", metavar="NAME", help="seaihrd (default), sir or seir")
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="a parameter's value, over the default or the file's [set] (repeatable). Those most used in "
        "seaihrd: delta (contact factor), p_c (testing), p_ca (tracing), t2 (doubling time), H0 (in hospital "
        "per 100,000), V (share immune), population, capacity (beds per million)",
    )
    parser.add_argument("--days", metavar="N", type=int, help="length of the scenario (default: 730)")
    parser.add_argument(
        "--start-date", metavar="DATE", help="the date of day 0, so that interventions can have dates"
    )
    parser.add_argument(
        "--runs", metavar="N", type=int, help="also make so many stochastic runs, in whole people"
    )
    parser.add_argument(
        "--seed", metavar="N", type=int, help="for draws of uncertain parameters (default: 0)"
    )
    add_batch_arguments(parser)


def add_drift_arguments(parser: argparse.ArgumentParser) -> None:
    add_counts_arguments(parser)
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model", metavar="NAME", help="seir (default), sir, seaihrd, or a scenario's FILE.toml"
    )
    group.add_argument(
        "--drift",
        metavar="NAME",
        action="append",
        help="a parameter that wanders (repeatable; default: beta)",
    )
    group.add_argument(
        "--estimate", metavar="NAME", action="append", help="a constant parameter to fit too (repeatable)"
    )
    group.add_argument(
        "--set", metavar="NAME=VALUE", action="append", default=[], help="a parameter's value (repeatable)"
    )
    group.add_argument(
        "--series", metavar="NAME", help="the model's flow that the counts are of (default: cases)"
    )
    group.add_argument(
        "--delay-mean", type=float, metavar="DAYS", help="from that flow to its report (default: 0)"
    )
    group.add_argument("--delay-sd", type=float, metavar="DAYS", help="its SD (default: half the mean)")
    add_new_counts_arguments(parser)


def _settings(args: argparse.Namespace) -> dict[str, str]:
    settings = {}
    for assignment in args.set:
        name, sign, value = assignment.partition("=")
        if not sign:
            raise InputError(f"--set needs NAME=VALUE, such as delta=0.6, not '{assignment}'.")
        settings[name.strip()] = value.strip()
    return settings


def run(args: argparse.Namespace) -> "jaxepi.Result":
    result = call(args, args.file, set=_settings(args))
    shown = [result.tables.get(name) for name in ("estimates", "intervals", "extinction")]
    for table in [result.outcomes[["scenario", *result.run["options"]["outcomes"], "r0"]], *shown]:
        if table is not None:
            table = table.drop(columns=["message"], errors="ignore")
            say(table.to_string(index=False, max_rows=_MOST_ROWS_SHOWN, float_format=_short))
    return result


def _short(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1e5 else f"{number:,.6g}"


SCENARIO = Command(
    "Run a compartment model: outcomes, sensitivities, sweeps, and the least change that meets a target",
    "jaxepi scenario --set delta=0.6 --set p_c=0.3 --days 365",
    add_arguments,
    run,
)
DRIFT = Command(
    "Fit a compartment model to every place, with a rate that wanders",
    "jaxepi drift example --model seir --drift beta --delay-mean 6",
    add_drift_arguments,
    lambda args: run_on_counts(args, set=_settings(args)),
)
