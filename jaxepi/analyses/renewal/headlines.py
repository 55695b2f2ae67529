"""What `rt` and `mortality` say in the terminal: what was assumed, and the latest estimates."""

from typing import Any

import pandas as pd

from jaxepi.models.renewal.settings import Settings
from jaxepi.models.series.intervals import DISEASES
from jaxepi.tables import Counts

_MOST_PLACES = 5


def headlines(
    command: str, counts: Counts, places: pd.DataFrame, settings: Settings, options: dict[str, Any]
) -> list[str]:
    lines, known = [_assumed(command, settings, options)], places.dropna(subset="median")
    if command == "rt" and len(known) > _MOST_PLACES:
        above, below = (known["lower"] > 1).sum(), (known["upper"] < 1).sum()
        lines.append(
            f"Rt is clearly above 1 in {above:,} places and below it in {below:,}, of {len(known):,}. The "
            f"largest places:"
        )
    for row, place in known.nlargest(_MOST_PLACES, "total").iterrows():
        name, form = ("Rt", ".2f") if command == "rt" else ("Deaths per case", ".2%")
        where = f" in {counts.labels[row]}" * (not counts.places.columns.empty)
        interval = f"{settings.level * 100:g}% interval {place['lower']:{form}} to {place['upper']:{form}}"
        doubt = "; mostly prior, so do not quote it" * bool(place["mostly_prior"])
        lines.append(
            f"{name}{where} on {place['date']:%Y-%m-%d}: {place['median']:{form}} ({interval}{doubt})."
        )
    return lines


def _assumed(command: str, settings: Settings, options: dict[str, Any]) -> str:
    prefix, name = ("si", "Serial interval") if command == "rt" else ("delay", "Delay from case to death")
    if f"{prefix}_mean" not in options:
        line = f"{name}: the given weights, with mean {settings.interval.mean:.3g} days."
    else:
        moments = options[f"{prefix}_mean"], options[f"{prefix}_sd"]
        sources = [
            f" ({each.source})" for each in DISEASES.values() if each[:2] == moments and command == "rt"
        ]
        advice = " For another disease, give --disease or --si-mean and --si-sd." * (
            bool(sources) and "disease" not in options
        )
        line = f"{name}: mean {moments[0]:g} days, SD {moments[1]:g}{''.join(sources)}.{advice}"
    if settings.delay.mean:
        line += (
            f" Dates are those of infection, {settings.delay.mean:g} days (SD {settings.delay.sd:g}) before "
            f"the report."
        )
    return line
