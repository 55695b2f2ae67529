"""Checks the options of `rt` and `mortality`, and fills in their defaults."""

from typing import Any

from jaxepi.entries import as_whole
from jaxepi.errors import InputError, check_choice, check_level
from jaxepi.models.renewal import cori
from jaxepi.models.renewal.settings import Settings
from jaxepi.models.series import intervals

_LONGEST_FORECAST = 28
_DEFAULTS: dict[str, dict[str, float]] = {
    "rt": {"si_mean": 5.8, "si_sd": 4.5, "window": 7, "prior_mean": 5.0, "prior_sd": 5.0},
    "mortality": {"delay_mean": 21.0, "delay_sd": 7.0, "window": 7, "prior_mean": 0.05, "prior_sd": 0.05},
}
_ONLY_FOR = {"cori": ("window", "prior_mean", "prior_sd"), "smooth": ("pool",)}


def settled(command: str, given: dict[str, Any], days: int) -> tuple[Settings, dict[str, Any], list[str]]:
    """The settings, the options as the run's record has them, and notes."""
    options = _DEFAULTS[command] | {name: value for name, value in given.items() if value is not None}
    options["lag"] = as_whole("lag", options["lag"], 0, 365)
    for option in ("prior_mean", "prior_sd"):
        if not 1e-9 <= options[option] <= 1e9:
            raise InputError(f"{option} must be positive, from 1e-9 to 1e9; it is {options[option]:g}.")
    check_level(options["level"])
    settings = Settings(
        outcome="cases" if command == "rt" else "deaths",
        interval=_interval(command, given, options, days),
        delay=_delay(options) if command == "rt" else intervals.delay_of(0, 0),
        window=as_whole("window", options["window"], 1, 365),
        prior=cori.gamma_prior(options["prior_mean"], options["prior_sd"]),
        level=options["level"],
        weeks=-(-as_whole("forecast", options["forecast"], 0, _LONGEST_FORECAST) // 7),
        poisson=bool(options["poisson"]),
        clean=bool(options["clean"]),
    )
    other, notes = "cori" if given["method"] == "smooth" else "smooth", []
    if ignored := [name for name in _ONLY_FOR[other] if given[name] is not None]:
        notes.append(f"Not used, since only --method {other} has them: {', '.join(ignored)}.")
    if other == "smooth" and settings.delay.mean:
        notes.append(
            "cori only moves its dates by the mean delay. --method smooth also undoes the delay's blurring."
        )
    return settings, {name: value for name, value in options.items() if name not in _ONLY_FOR[other]}, notes


def _interval(command: str, given: dict[str, Any], options: dict[str, Any], days: int) -> intervals.Interval:
    """Also takes out of `options` the defaults that weights replace."""
    prefix, name = ("si", "serial interval") if command == "rt" else ("delay", "delay to death")
    moments, weights = (
        {part: f"{prefix}_{part}" for part in ("mean", "sd", "mean_se", "sd_se")},
        given[f"{prefix}_weights"],
    )
    if (disease := given.get("disease")) is not None:
        check_choice("disease", disease, intervals.DISEASES)
        if any(given[option] is not None for option in ("si_mean", "si_sd", "si_weights")):
            raise InputError("Give either --disease or a serial interval of your own, not both.")
        options["si_mean"], options["si_sd"], _ = intervals.DISEASES[disease]
    if weights is None:
        values = {part: options.get(option, 0.0) for part, option in moments.items()}
        return intervals.from_moments(days=days + _LONGEST_FORECAST, name=name, **values)
    if any(given[option] is not None for option in moments.values()):
        raise InputError(f"Give the {name} either as weights or by its mean and SD, not both.")
    del options[moments["mean"]], options[moments["sd"]]
    return intervals.from_weights(weights, name=name)


def _delay(options: dict[str, Any]) -> intervals.Delay:
    if "delay_mean" not in options:
        if "delay_sd" in options:
            raise InputError("--delay-sd needs --delay-mean, the mean days from infection to report.")
        return intervals.delay_of(0, 0)
    return intervals.delay_of(
        options["delay_mean"], options.setdefault("delay_sd", options["delay_mean"] / 2)
    )
