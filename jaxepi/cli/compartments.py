"""`jaxepi scenario`."""

import argparse

import jaxepi
from jaxepi.cli.options import Command, add_batch_arguments, call, say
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
        "--seed", metavar="N", type=int, help="for draws of uncertain parameters (default: 0)"
    )
    add_batch_arguments(parser)


def run(args: argparse.Namespace) -> "jaxepi.Result":
    settings = {}
    for assignment in args.set:
        name, sign, value = assignment.partition("=")
        if not sign:
            raise InputError(f"--set needs NAME=VALUE, such as delta=0.6, not '{assignment}'.")
        settings[name.strip()] = value.strip()
    result = call(args, args.file, set=settings)
    shown = [result.tables.get(name) for name in ("estimates", "intervals")]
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
