"""`jaxepi.plot`: any result as a matplotlib figure."""

import inspect
import textwrap
from importlib import import_module
from typing import Any

from matplotlib.figure import Figure

from jaxepi.analyses.shared.result import Result
from jaxepi.errors import InputError, check_choice
from jaxepi.figures.style import GREY, escape

_PLOTS_OF_COMMAND = {
    "calibrate": "regional.CALIBRATE",
    "drift": "compartments.DRIFT",
    "fit": "county.PLOTS",
    "forecast": "forecast.PLOTS",
    "growth": "growth.PLOTS",
    "mortality": "renewal.PLOTS",
    "rt": "renewal.PLOTS",
    "scenario": "compartments.PLOTS",
    "simulate": "regional.SIMULATE",
}


def plot(result: Result, kind: str | None = None, **options: Any) -> Figure:
    """Draw a result. `kind` names one of its command's figures, by default the first.

    The figure shows in a notebook, and `figure.savefig(path)` writes it. The options are those of the
    kind: most take `place`, named as in `--place`.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"plot needs a result, not {type(result).__name__}. Read a saved one with jaxepi.load(folder)."
        )
    command = result.command
    if command not in _PLOTS_OF_COMMAND:
        raise InputError(f"A result of '{command}' has no figures.")
    topic, table = _PLOTS_OF_COMMAND[command].split(".")
    plots = getattr(import_module(f"jaxepi.figures.{topic}"), table)
    kind = next(iter(plots)) if kind is None else kind
    check_choice(f"kind of {command} figure", kind, plots)

    _, *accepted = inspect.signature(plots[kind]).parameters.values()
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in accepted):
        names = [parameter.name for parameter in accepted]
        for name in options:
            check_choice(f"option of the {kind} figure", name, names)
    figure = plots[kind](result, **options)
    if (credit := result.run.get("credit")) and not figure.get_supxlabel():
        # A figure travels without its run.json, so it carries the data's credit itself.
        lines = textwrap.fill(escape(credit), int(16 * figure.get_figwidth()))
        figure.supxlabel(lines, x=0.01, ha="left", fontsize="x-small", color=GREY)
    return figure
