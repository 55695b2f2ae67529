"""`jaxepi simulate` and `jaxepi calibrate`."""

import argparse

import jaxepi
from jaxepi.cli.options import Command, add_batch_arguments, call, say

_MOST_LINES = 30
_SAMPLER = {
    "particles": ("N", int, "size of the posterior sample"),
    "rounds": ("N", int, "most rounds in a stage"),
    "max_simulations": ("N", int, "budget of simulations"),
    "max_seconds": ("SECONDS", float, "budget of time; the same command later goes on from there"),
}


def add_simulate_arguments(parser: argparse.ArgumentParser) -> None:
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


def add_calibrate_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--forecast", metavar="DAYS", type=int, default=21, help="days ahead (default: 21)")
    parser.add_argument(
        "--checkpoint", metavar="DIR", help="to resume from (default: checkpoints, under --out)"
    )
    group = parser.add_argument_group("sampler (in place of the file's [abc] table)")
    for name, (metavar, kind, text) in _SAMPLER.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, type=kind, help=text)


def simulate(args: argparse.Namespace) -> "jaxepi.Result":
    result = call(args, args.config)
    say(result.run["summary"])
    return result


def calibrate(args: argparse.Namespace) -> "jaxepi.Result":
    result = call(args, args.config, checkpoint=args.checkpoint or args.out / "checkpoints")
    say(result.run["summary"])
    columns, level = result.run["place_columns"], f"{100 * result.run['options']['level']:g}%"
    r = result.posterior[result.posterior["parameter"] == "R"]
    latest = r if len(r) <= _MOST_LINES else r[r["start"] == r["start"].max()]
    tables = {
        f"R: median ({level} interval)": latest[[columns[-1], "start", "end"]].assign(
            R=[f"{row.median:.2f} ({row.lower:.2f}-{row.upper:.2f})" for row in latest.itertuples()]
        )
    }
    for quantity, title in (("incidence", "New cases a day"), ("beds", "Hospital beds in use")):
        rows = result.forecast[result.forecast["quantity"] == quantity]
        if len(rows):
            table = rows.loc[rows["weeks_ahead"] == 1, columns[-1:]]
            for date, week in list(rows.groupby("date"))[:4]:
                cells = [
                    f"{row.median:.0f}/{row.mean:.0f} ({row.lower:.0f}-{row.upper:.0f})"
                    for row in week.itertuples()
                ]
                table[f"{date:%Y-%m-%d}"] = cells
            tables[f"{title}: median/mean ({level} interval)"] = table
    for title, table in tables.items():
        say(f"\n{title}\n{table.to_string(index=False, max_rows=_MOST_LINES)}")
    share = result.detection.iloc[-1]
    detected = f"{share['median']:.0%} ({share['lower']:.0%}-{share['upper']:.0%})"
    say(f"\nDetected share of new cases on the last day: {detected}\n" if share["fitted"] else " ")
    return result


SIMULATE = Command(
    "Run the stochastic regional model",
    "jaxepi simulate example --runs 100",
    add_simulate_arguments,
    simulate,
)
CALIBRATE = Command(
    "Fit the stochastic regional model by ABC, and forecast incidence and beds",
    "jaxepi calibrate example",
    add_calibrate_arguments,
    calibrate,
)
