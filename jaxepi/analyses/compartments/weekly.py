"""The least change, week by week, that meets a target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.analyses.compartments.least import Answer, Question
from jaxepi.analyses.compartments.scenarios import Scenario, as_batch
from jaxepi.errors import InputError
from jaxepi.models.compartments.batches import Request, solve_batch
from jaxepi.models.compartments.solver.fixed_steps import steps_a_day_for
from jaxepi.models.compartments.weekly_control import Control, ever_safer_plans

_MOST_WEEKS = 260


def weekly_answer(
    request: Request, scenario: Scenario, question: Question, constant: Answer
) -> tuple[Answer, pd.DataFrame]:
    """Starts from the constant answer, and keeps it unless the accurate solver confirms a better plan."""
    model, name = request.model, question.change
    starts = np.arange(question.start, question.end, 7.0)
    if len(starts) > _MOST_WEEKS:
        raise InputError(
            f"A plan of {len(starts):,} weeks is over the limit of {_MOST_WEEKS}. Give it an end."
        )
    if any(key.endswith(f".{name}") for key in scenario):
        raise InputError(f"An intervention already changes {name}. Remove it to plan {name} week by week.")
    lengths, present = np.diff([*starts, question.end]), scenario[name]
    furthest = max(question.towards, key=lambda end: (end - present) * (constant.value - present))
    if furthest == present:
        return constant, pd.DataFrame()
    weeks = [f"week_{number}" for number in range(1, len(starts) + 1)]
    settings = [f"{week}.{name}" for week in weeks]
    planned = dict(scenario)
    for week, start, setting in zip(weeks, starts, settings, strict=True):
        planned |= {f"{week}.start": float(start), setting: constant.value}
    if question.end < request.days:
        planned |= {"afterwards.start": question.end, f"afterwards.{name}": present}

    # Two points a day at least, since the load is held down only at the points.
    steps_a_day = max(2, steps_a_day_for(model, scenario, request.days))
    control = Control(model, planned, settings, lengths, present, furthest, request.days, steps_a_day)
    steady = np.full(len(weeks), (constant.value - present) / (furthest - present))
    row = model.outcome_names.index(question.outcome)
    efforts, achieved, remark = steady, constant.achieved, " No better plan than a constant one was found."
    for plan in ever_safer_plans(control, question.outcome, question.target, question.sign, steady):
        plan = np.where(plan > 1e-7, plan, 0)
        batch = as_batch(planned | dict(zip(settings, control.values_of(plan), strict=True)), {})
        reached = solve_batch(replace(request, daily=False), batch).outcomes[row, 0]
        if question.sign * (reached - question.target) <= 0:
            if plan @ lengths < steady @ lengths or not constant.reachable:
                efforts, achieved, remark = plan, reached, ""
            break
    if remark and not constant.reachable:
        return constant._replace(
            message=f"{constant.message} No weekly plan was found either."
        ), pd.DataFrame()

    values: Any = control.values_of(efforts)
    mean = float(np.average(values, weights=lengths))
    message = (
        f"Changing {name} in {np.count_nonzero(efforts)} of {len(weeks)} weeks, as far as "
        f"{values[np.argmax(efforts)]:.3g} and to {mean:.4g} on average, gives {question.goal}.{remark}"
    )
    table = {
        "week": np.arange(1, len(weeks) + 1),
        "start": starts,
        "end": starts + lengths,
        "parameter": name,
    }
    planned |= dict(zip(settings, map(float, values), strict=True))
    return Answer(True, mean, achieved, message, planned), pd.DataFrame(table | {"value": values})
