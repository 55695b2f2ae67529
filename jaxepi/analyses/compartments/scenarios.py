"""A user's model, settings and interventions as named scenarios, each a flat dict of numbers."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.entries import as_number, as_table, flattened
from jaxepi.errors import InputError, check_choice, unknown_name
from jaxepi.models.compartments.batches import Batch
from jaxepi.models.compartments.checks import faults, range_fault
from jaxepi.models.compartments.library import MODELS
from jaxepi.models.compartments.model import CompartmentModel
from jaxepi.models.compartments.schedule import TIMING, intervention_names

Scenario = dict[str, float]

MOST_INTERVENTIONS = 500
_COLUMNS = ("scenario", "day", "rt", "status", "message", "r0", "r_control", "peak_day")


def chosen_model(model: Any) -> CompartmentModel:
    if isinstance(model, Mapping):
        arguments = inspect.signature(CompartmentModel).parameters
        stated = as_table("model", model, arguments)
        for name, argument in arguments.items():
            if argument.default is argument.empty and name not in stated:
                raise InputError(f"The model needs `{name}`.")
        try:
            model = CompartmentModel(**stated)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as fault:
            raise InputError(f"An entry of the model has the wrong form: {fault}.") from None
    if isinstance(model, CompartmentModel):
        names = [*model.compartments, *model.parameters, *model.outcomes, *_COLUMNS]
        if taken := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"The model's name '{taken[0]}' is also a column of the results. Choose another."
            )
        return model
    if str(model).lower() not in MODELS:
        raise unknown_name("model", model, MODELS)
    return MODELS[str(model).lower()]


def changed(model: CompartmentModel, scenario: Scenario, settings: Any, interventions: Any) -> Scenario:
    """The scenario with these interventions added or amended, and then these values set."""
    values = dict(scenario)
    for name, entries in _by_name("interventions", interventions, "intervention").items():
        if "." in name:
            raise InputError(f"The intervention '{name}' may not have a full stop in its name.")
        stated = as_table(f"interventions.{name}", entries)
        if "start" not in stated and f"{name}.start" not in values:
            raise InputError(f"The intervention '{name}' needs the day on which it begins, as in start = 20.")
        values |= _intervention(model, name, stated, values)
    for key, entry in flattened("set", settings).items():
        name, _, part = key.rpartition(".")
        if name in intervention_names(values):
            values |= _intervention(model, name, {part: entry}, values)
        else:
            values[known_name(key, values)] = as_number(key, entry, finite=False)
    names = intervention_names(values)
    if len(names) > MOST_INTERVENTIONS:
        raise InputError(f"There are {len(names):,} interventions; the limit is {MOST_INTERVENTIONS}.")
    for name in names:
        if not any(f"{name}.{parameter}" in values for parameter in model.parameters):
            raise InputError(
                f"The intervention '{name}' changes nothing. Give it a value, as in delta = 0.5."
            )
        if f"{name}.end" in values and f"{name}.duration" in values:
            raise InputError(f"The intervention '{name}' has both an end and a duration. Keep one.")
    return values


def _intervention(model: CompartmentModel, name: str, entries: dict[str, Any], values: Scenario) -> Scenario:
    for key in entries:
        if key in model.defaults and key not in model.changeable:
            raise InputError(
                f"The intervention '{name}' cannot change {key}, which only sets up day 0. "
                f"It can change {', '.join(model.changeable)}."
            )
        check_choice(f"entry of the intervention '{name}':", key, (*TIMING, *model.changeable))
    return {
        f"{name}.{key}": as_number(f"{name}.{key}", entry, finite=False) for key, entry in entries.items()
    }


def side_by_side(model: CompartmentModel, shared: Scenario, scenarios: Any) -> dict[str, Scenario]:
    """Each scenario's own values and interventions on top of the shared ones."""
    built = {}
    for name, entries in (_by_name("scenarios", scenarios, "scenario") or {"baseline": {}}).items():
        own = as_table(f"scenarios.{name}", entries)
        interventions, settings = own.pop("interventions", None), as_table("set", own.pop("set", None))
        built[name] = changed(model, shared, own | settings, interventions)
        check(model, built[name], f"Scenario '{name}': " if scenarios else "")
    return built


def check(model: CompartmentModel, scenario: Scenario, prefix: str = "") -> None:
    if fault := faults(model, as_batch(scenario, {}))[0]:
        raise InputError(prefix + fault)


def _by_name(title: str, entry: Any, stem: str) -> dict[str, Any]:
    """Tables under their names, from either [title.NAME] or a list [[title]] with optional `name` entries."""
    if not isinstance(entry, list | tuple):
        return as_table(title, entry)
    tables = [as_table(title, item) for item in entry]
    names = [str(table.pop("name", f"{stem}_{number}")) for number, table in enumerate(tables, 1)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two {title} are called '{twice[0]}'.")
    return dict(zip(names, tables, strict=True))


def known_name(name: str, known: Mapping[str, Any]) -> str:
    check_choice("parameter", name, known)
    return name


def as_batch(scenario: Scenario, varied: Mapping[str, Any]) -> Batch:
    """Copies of a scenario that differ in `varied`. Names that this scenario lacks do not touch it."""
    count = max((len(values) for values in varied.values()), default=1)
    return {
        name: np.broadcast_to(np.asarray(varied.get(name, v), float), count) for name, v in scenario.items()
    }


def check_varied(model: CompartmentModel, scenarios: Mapping[str, Scenario], name: str, values: Any) -> None:
    """The name must belong to some scenario, and each value lie in its range."""
    known_name(name, {key: None for scenario in scenarios.values() for key in scenario})
    bad, message = range_fault(model, name, np.asarray(values, float))
    if bad.any():
        raise InputError(message.format(np.asarray(values, float)[bad][0]))
