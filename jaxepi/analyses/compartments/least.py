"""Inverse questions: the smallest change in one value that brings an outcome to a target."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analyses.compartments.scenarios import Scenario, as_batch, check_varied
from jaxepi.entries import as_flag, as_number, as_table
from jaxepi.errors import InputError, check_choice
from jaxepi.models.compartments.batches import Request, differentiated, solve_batch
from jaxepi.models.compartments.checks import limits_of
from jaxepi.models.compartments.inverse import close_in

_ENTRIES = ("change", "outcome", "at_most", "at_least", "towards", "weekly", "start", "end")
_SCAN_POINTS = 64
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


def read_question(request: Request, scenario: Scenario, entry: Any) -> Question:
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
    start = as_number("least.start", stated.get("start", 0), 0, request.days - 1)
    end = min(as_number("least.end", stated.get("end", request.days), start + 1, finite=False), request.days)
    return Question(change, outcome, target, -1 if "at_least" in stated else 1, towards, weekly, start, end)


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
    gaps = shortfall(scans.ravel())[0].reshape(scans.shape)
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
