"""The least change, week by week, that meets a target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.analyses.scenario.least import Answer, Question
from jaxepi.analyses.scenario.scenarios import Scenario, as_batch
from jaxepi.errors import InputError
from jaxepi.models.deterministic.batches import Request, solve_batch
from jaxepi.models.deterministic.fixed_steps import steps_a_day_for
from jaxepi.models.deterministic.weekly_control import Control, least_effort

_MOST_WEEKS = 260
# Shares of extra effort tried, in turn, to bring the optimiser's plan strictly within the target.
_EXTRA_EFFORT = np.array([0, *np.geomspace(1e-6, 1, 31)])


def weekly_answer(
    request: Request, scenario: Scenario, question: Question, constant: Answer
) -> tuple[Answer, pd.DataFrame]:
    """Starts from the best constant setting, and keeps it unless the accurate solver confirms a better plan."""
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
    efforts = least_effort(control, question.outcome, question.target, question.sign, steady)
    efforts = np.where(efforts > 1e-5, efforts, 0)
    candidates = np.minimum(efforts * (1 + _EXTRA_EFFORT[:, None]), 1)
    batch = as_batch(planned, dict(zip(settings, control.values_of(candidates).T, strict=True)))
    achieved = solve_batch(replace(request, daily=False), batch).outcomes[
        model.outcome_names.index(question.outcome)
    ]
    candidates, achieved = np.vstack([candidates, steady]), np.append(achieved, constant.achieved)
    meets = question.sign * (achieved - question.target) <= 0
    if not meets.any():
        return constant._replace(
            message=f"{constant.message} No weekly plan was found either."
        ), pd.DataFrame()

    best = np.argmin(np.where(meets, candidates @ lengths, np.inf))
    values: Any = control.values_of(candidates[best])
    mean = float(np.average(values, weights=lengths))
    message = (
        f"Changing {name} in {np.count_nonzero(candidates[best])} of {len(weeks)} weeks, to "
        f"{values[np.argmax(candidates[best])]:.3g} at the most and {mean:.4g} on average, gives {question.goal}."
    )
    plan = {"week": np.arange(1, len(weeks) + 1), "start": starts, "end": starts + lengths, "parameter": name}
    planned |= dict(zip(settings, map(float, values), strict=True))
    return Answer(True, mean, achieved[best], message, planned), pd.DataFrame(plan | {"value": values})
