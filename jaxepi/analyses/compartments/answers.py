"""Each question of what is enough, put to each scenario."""

from datetime import date
from typing import Any

import pandas as pd

from jaxepi.analyses.compartments import result_tables
from jaxepi.analyses.compartments.least import answer, read_question, under_uncertainty
from jaxepi.analyses.compartments.scenarios import Scenario
from jaxepi.models.compartments.batches import Request

Tables = dict[str, pd.DataFrame]


def least_tables(
    request: Request,
    many: Request,
    stated: dict[str, Scenario],
    least: Any,
    origin: date | None,
    samples: dict[str, Any],
    level: float,
    notes: list[str],
) -> tuple[Tables, dict[str, Scenario]]:
    """The answers, and the scenarios with one more for each answer that needs a change."""
    entries = least if isinstance(least, list | tuple) else [least]
    asked = [
        (name, read_question(request, stated[name], entry, origin)) for name in stated for entry in entries
    ]
    rows: list[dict[str, Any]] = []
    plans: dict[str, Tables] = {}
    extended = dict(stated)
    for name, question in asked:
        found, plan = answer(request, stated[name], question), None
        needed = found.reachable and found.value != stated[name][question.change]
        if question.weekly and (needed or not found.reachable):
            from jaxepi.analyses.compartments.weekly import weekly_answer

            found, plan = weekly_answer(request, stated[name], question, found)
            needed = found.reachable
        label = f"{'weekly' if question.weekly else 'least'} {question.change}"
        label = label if len(stated) == 1 else f"{name}, {label}"
        label += f" ({len(rows) + 1})" if label in extended else ""
        if needed:
            extended[label] = found.scenario
            plans |= {} if plan is None else {label: {"plan": plan}}
        doubt: dict[str, float] = {}
        if samples[name] and found.reachable:
            doubt = under_uncertainty(
                many, question, stated[name][question.change], found, samples[name], level
            )
            ends = " to ".join(
                f"{doubt[end]:.4g}".replace("nan", "out of reach") for end in ("lower", "upper")
            )
            span = f", whose own answers run from {ends} ({level:.0%})"
            found = found._replace(
                message=f"{found.message} That holds in {doubt['chance']:.0%} of the "
                f"draws{span * (needed and not question.weekly)}."
            )
        notes.append(f"{name}: {found.message}")
        rows.append(
            {
                "scenario": name,
                "parameter": question.change,
                "weekly": question.weekly,
                "reachable": found.reachable,
            }
            | {"value": found.value if found.reachable else float("nan"), "outcome": question.outcome}
            | {"target": question.target, "achieved": found.achieved, "answer": label if needed else ""}
            | {"message": found.message}
            | doubt
        )
    return {"least": pd.DataFrame(rows), **result_tables.stacked(plans)}, extended
