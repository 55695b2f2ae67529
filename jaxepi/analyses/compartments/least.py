"""Inverse questions: the smallest change in one value that brings an outcome to a target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analyses.compartments.scenarios import Scenario, as_batch, as_day, check_varied
from jaxepi.entries import as_flag, as_number, as_table
from jaxepi.errors import InputError, check_choice
from jaxepi.models.compartments.batches import Request, differentiated, is_large, solve_batch
from jaxepi.models.compartments.checks import limits_of
from jaxepi.models.compartments.inverse import close_in

_ENTRIES = ("change", "outcome", "at_most", "at_least", "towards", "weekly", "start", "end")
_SCAN_POINTS, _HALVINGS = 64, 14
# An answer aims this far inside its target, relatively, so that it meets the target and does not just miss.
MARGIN = 1e-8


@dataclass(frozen=True)
class Question:
    change: str
    outcome: str
    target: float
    sign: int  # 1 for at most, -1 for at least
    towards: tuple[float, ...]  # the ends of the ranges to search, from the present value
    weekly: bool
    start: float
    end: float

    @property
    def goal(self) -> str:
        return f"{self.outcome} at {'most' if self.sign > 0 else 'least'} {self.target:,.6g}"


class Answer(NamedTuple):
    reachable: bool
    value: float
    achieved: float
    message: str
    scenario: Scenario  # the answer, or else the setting that comes closest


def read_question(request: Request, scenario: Scenario, entry: Any, origin: date | None) -> Question:
    model, stated = request.model, as_table("least", entry, _ENTRIES)
    change = str(stated.get("change", "delta"))
    outcome = str(stated.get("outcome", model.peak_outcome))
    check_choice("parameter to change", change, differentiated(scenario))
    check_choice("outcome", outcome, model.outcome_names)
    bounds = [key for key in ("at_most", "at_least") if key in stated]
    capacity = scenario["capacity"] if outcome == model.peak_outcome else math.inf
    target = as_number(bounds[0], stated[bounds[0]]) if bounds else capacity
    if len(bounds) > 1 or not math.isfinite(target):
        raise InputError(f"Give one target for {outcome} under [least]: at_most or at_least.")
    present, (low, high) = scenario[change], limits_of(model, change)
    reach = request.days if change.endswith((".start", ".end", ".duration")) else 10 * max(abs(present), 0.1)
    towards: tuple[float, ...] = (max(low, -reach), high if math.isfinite(high) else max(reach, present))
    if "towards" in stated:
        towards = (as_number("least.towards", stated["towards"]),)
        check_varied(model, {"": scenario}, change, towards)
    weekly = as_flag("least.weekly", stated.get("weekly", False))
    if weekly and bounds == ["at_least"] and outcome == model.peak_outcome:
        raise InputError("A weekly plan can keep the peak down, not up. Use at_most.")
    if weekly and outcome == "peak_day":
        raise InputError("A weekly plan cannot aim at peak_day, which jumps from one wave to another.")
    if (weekly or "start" in stated or "end" in stated) and change not in model.changeable:
        raise InputError(f"{change} cannot change over time. These can: {', '.join(model.changeable)}.")
    start = as_number(
        "least.start", as_day("least.start", stated.get("start", 0), origin), 0, request.days - 1
    )
    end = min(
        as_number(
            "least.end", as_day("least.end", stated.get("end", request.days), origin), start + 1, finite=False
        ),
        request.days,
    )
    return Question(change, outcome, target, -1 if "at_least" in stated else 1, towards, weekly, start, end)


def _gaps(request: Request, scenario: Scenario, question: Question, varied: Mapping[str, Any]) -> Any:
    """By how much each point misses the target."""
    outcomes = solve_batch(
        replace(request, derivatives=False, daily=False, few=request.few and not is_large(request.model)),
        as_batch(scenario, varied),
    ).outcomes
    return question.sign * (outcomes[request.model.outcome_names.index(question.outcome)] - question.target)


def under_uncertainty(
    request: Request,
    question: Question,
    present: float,
    found: Answer,
    draws: Mapping[str, Any],
    level: float,
) -> dict[str, float]:
    """The chance that the answer meets its target, and the interval of the value that would. NaN is out of
    reach.
    """
    name = f"least.{question.change}" if f"least.{question.change}" in found.scenario else question.change
    draws = {key: values for key, values in draws.items() if key != name}
    chance = float(np.mean(_gaps(request, found.scenario, question, draws) <= 0))
    if question.weekly or found.value == present or not draws:
        return {"chance": chance, "lower": np.nan, "upper": np.nan}
    count, end = (
        len(next(iter(draws.values()))),
        max(question.towards, key=lambda end: (end - present) * (found.value - present)),
    )
    short, enough = np.zeros(count), np.ones(count)  # As shares of the way from the present value to the end.
    for _ in range(_HALVINGS):
        middle = (short + enough) / 2
        is_met = (
            _gaps(request, found.scenario, question, {**draws, name: present + middle * (end - present)}) <= 0
        )
        short, enough = np.where(is_met, short, middle), np.where(is_met, middle, enough)
    shares = np.quantile(enough, [(1 - level) / 2, (1 + level) / 2], method="nearest")
    lower, upper = np.where(shares < 1, present + shares * (end - present), np.nan)[
        :: 1 if end > present else -1
    ]
    return {"chance": chance, "lower": lower, "upper": upper}


def answer(request: Request, scenario: Scenario, question: Question) -> Answer:
    """Scan outwards for the first value that meets the target, then close in by Newton's method."""
    present, name = scenario[question.change], question.change
    if question.weekly or (question.start, question.end) != (0, request.days):
        name = f"least.{name}"
        scenario = scenario | {"least.start": question.start, name: present}
        scenario |= {"least.end": question.end} if question.end < request.days else {}
    request, row = replace(request, daily=False), request.model.outcome_names.index(question.outcome)
    column = differentiated(scenario).index(name)

    def shortfall(values: Any) -> tuple[Any, Any]:
        solved = solve_batch(request, as_batch(scenario, {name: values}))
        return question.sign * (solved.outcomes[row] - question.target), question.sign * solved.derivatives[
            row, column
        ]

    def verdict(reachable: bool, value: float, gap: float, message: str) -> Answer:
        return Answer(
            reachable, value, question.target + question.sign * gap, message, scenario | {name: value}
        )

    scans = np.linspace(present, question.towards, _SCAN_POINTS + 1, axis=1)
    gaps = _gaps(request, scenario, question, {name: scans.ravel()}).reshape(scans.shape)
    if gaps[0, 0] <= 0:
        return verdict(True, present, gaps[0, 0], f"No change is needed for {question.goal}.")
    found = []
    for scan, gap in zip(scans, gaps, strict=True):
        if (met := np.flatnonzero(gap <= 0)).size:
            aim = MARGIN * abs(question.target)
            found.append(close_in(shortfall, scan[met[0] - 1], scan[met[0]], gap[met[0]], aim))
    if found:
        value, gap = min(found, key=lambda pair: abs(pair[0] - present))
        return verdict(True, value, gap, f"{question.change} = {value:.6g} gives {question.goal}.")
    best = np.argmin(np.nan_to_num(gaps, nan=np.inf))
    closest = verdict(False, scans.flat[best], gaps.flat[best], "")
    searched = f"{question.change} from {scans.min():g} to {scans.max():g}"
    nearest = f"The closest is {closest.achieved:,.6g}, at {closest.value:.6g}."
    return closest._replace(message=f"No value of {searched} gives {question.goal}. {nearest}")
