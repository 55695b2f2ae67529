"""Arguments that rt, mortality and growth share, and the call of their analyses."""

import argparse
import inspect
import re
from typing import TYPE_CHECKING

import jaxepi
from jaxepi.cli.options import add_batch_arguments, read_counts

if TYPE_CHECKING:
    from jaxepi.analyses.result import Result


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, metavar="P", help="coverage of intervals (default: 0.95)")
    parser.add_argument(
        "--no-clean",
        dest="clean",
        action="store_false",
        help="leave frozen runs and backlogs as reported, and take a fall as a missing day",
    )
    add_batch_arguments(parser)


def add_renewal_arguments(
    parser: argparse.ArgumentParser,
    *,
    prefixes: tuple[str, ...],
    title: str,
    mean: float,
    sd: float,
    prior: float,
) -> None:
    model = parser.add_argument_group("model")
    model.add_argument(
        "--method",
        choices=("smooth", "cori"),
        help="smooth (default) allows for noise, weekdays and gaps; cori is EpiEstim's sliding window",
    )
    model.add_argument("--lag", type=int, metavar="N", help="date estimates N days earlier (default: 0)")
    model.add_argument("--forecast", type=int, metavar="DAYS", help="forecast weekly totals, up to 28 days")
    model.add_argument("--poisson", action="store_true", help="smooth: no overdispersion")
    model.add_argument("--window", type=int, metavar="N", help="cori: days in a window (default: 7)")
    for part in ("mean", "sd"):
        model.add_argument(
            f"--prior-{part}", type=float, metavar="X", help=f"cori: of the gamma prior (default: {prior})"
        )

    interval = parser.add_argument_group(title)
    moments = {
        "mean": f"its mean (default: {mean})",
        "sd": f"its SD (default: {sd})",
        "mean-se": "standard error of the mean, if that is uncertain",
        "sd-se": "standard error of the SD",
    }
    for part, text in moments.items():
        interval.add_argument(*(f"--{p}-{part}" for p in prefixes), type=float, metavar="DAYS", help=text)
    interval.add_argument(
        *(f"--{prefix}-weights" for prefix in prefixes),
        type=_numbers,
        metavar="W0,W1,...",
        help="in place of mean and SD: weights of day 0, 1, 2, ..., which start with 0 and sum to 1",
    )
    add_common_arguments(parser)


def run_analysis(command: str, args: argparse.Namespace) -> "Result":
    """Pass on every argument that was given and that the analysis has a keyword for."""
    counts = read_counts(args)
    analysis = getattr(jaxepi, command)
    keywords = inspect.signature(analysis).parameters.keys() - {"through", "place"}
    given = {name: value for name, value in vars(args).items() if name in keywords and value is not None}
    return analysis(counts, progress=True, **given)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"[,\s]+", text.strip())]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 0,0.3,0.5,0.2, not '{text}'") from None
