"""Notes on settings that are allowed, but are probably not what was meant."""

import pandas as pd

from jaxepi.analyses.compartments.scenarios import Scenario
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.schedule import TIMING, intervention_names

_LIKE_A_PERCENTAGE = 5  # Times the value without measures.


def remarks(
    model: CompartmentModel, values: Scenario, usual: Scenario, days: int, sensitivities: pd.DataFrame
) -> list[str]:
    """`usual` has the values that the user did not set."""
    late = [name for name in intervention_names(values) if values[f"{name}.start"] >= days]
    notes = [
        f"'{name}' starts on day {values[f'{name}.start']:.10g}, and the last day is {days}, so it has no "
        f"effect."
        for name in late
    ]
    is_idle = sensitivities["derivative"].eq(0).groupby(sensitivities["parameter"]).all()
    idle = []
    for key, value in values.items():
        owner, _, name = key.rpartition(".")
        if name in TIMING or owner in late or value == usual.get(key):
            continue
        if value > _LIKE_A_PERCENTAGE * model.uncontrolled.get(name, 0) > 0:
            notes.append(
                f"{key} is {value:g}, where {model.uncontrolled[name]:g} means no measures. For {value:g}%, "
                f"write {value / 100:g}."
            )
        if is_idle.get(key, False) and not any(
            other.startswith(f"{key.partition('[')[0]}[") and not is_idle[other] for other in is_idle.index
        ):
            idle.append(key.partition("[")[0])
    return notes + [f"A small change of {key} has no effect on any outcome." for key in dict.fromkeys(idle)]
