"""What a compartment model's formulas give: its first state, its constants and its slopes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.models.compartments.formula import Formula
from jaxepi.models.compartments.model import CompartmentModel

Values = dict[str, Any]
State = Any  # an array or a list, with an entry for each compartment


def moving_values(model: CompartmentModel) -> dict[str, Formula]:
    """The derived values that follow the state or the day."""
    moving = {*model.compartments, "t"} | {"N"} - {*model.parameters, *model.constants, *model.derived}
    for name, formula in model.derived.items():
        moving |= {name} if formula.names & moving else set()
    return {name: formula for name, formula in model.derived.items() if name in moving}


def key(model: CompartmentModel) -> str | None:
    """Text that settles the compiled equations, or None if a Python function is among them."""
    groups = (model.initial, model.constants, model.derived, model.outcomes)
    formulas = [rate for *_, rate in model.flows] + [f for group in groups for f in group.values()]
    if any(callable(formula.source) for formula in formulas):
        return None
    return repr((model.flows, groups, list(model.parameters), model.infected, model.peak))


def with_constants(model: CompartmentModel, start: Mapping[str, Any]) -> Values:
    """The starting parameters and the constants that follow from them."""
    values = dict(start)
    for name, formula in model.constants.items():
        values[name] = formula(values)
    return values


def initial_state(model: CompartmentModel, start: Mapping[str, Any]) -> State:
    values = with_constants(model, start)
    zero = 0 * values["population"]
    shares = {name: formula(values) + zero for name, formula in model.initial.items()}
    shares.setdefault(model.compartments[0], 1 - sum(shares.values(), zero))
    return [shares.get(name, zero) for name in model.compartments]


def in_force(model: CompartmentModel, start: Mapping[str, Any], current: Mapping[str, Any]) -> Values:
    """Every value that stays the same between two changes of the parameters."""
    values = with_constants(model, start) | dict(current)
    for name, formula in model.derived.items():
        if name not in moving_values(model):
            values[name] = formula(values)
    return values


def coefficients(model: CompartmentModel, start: Mapping[str, Any], current: Mapping[str, Any]) -> Values:
    """The part of `in_force` that the flows read: all that a solver's loop has to carry."""
    values = in_force(model, start, current)
    rates = [*(rate for *_, rate in model.flows), *moving_values(model).values()]
    read = sorted({name for rate in rates for name in rate.names} & values.keys() - {"capacity"})
    return {name: values[name] + 0 * values["population"] for name in read}


def named(
    model: CompartmentModel, state: State, day: Any, coefficients: Values, held: Values | None = None
) -> Values:
    """Every name that a flow may read, with those in `held` taken as given."""
    values = {"N": total(model, state, model.compartments), "t": day} | coefficients
    values |= dict(zip(model.compartments, state, strict=True)) | (held or {})
    for name, formula in moving_values(model).items():
        if name not in (held or {}):
            values[name] = formula(values)
    return values


def net_flows(flows: Iterable[tuple[str, str, Formula]], values: Values) -> Values:
    """Arrivals less departures for each compartment that these flows touch."""
    net: Values = {}
    for source, target, formula in flows:
        rate = formula(values)
        net[source] = net[source] - rate if source in net else -rate
        net[target] = net[target] + rate if target in net else rate
    return net


def slope(model: CompartmentModel, state: State, day: Any, coefficients: Values) -> State:
    """The right-hand side of the differential equations."""
    net = net_flows(model.flows, named(model, state, day, coefficients))
    # Multiplying by ones gives a constant flow the shape of the others.
    return [net[name] * np.ones(np.shape(day)) for name in model.compartments]


def total(model: CompartmentModel, state: State, compartments: Sequence[str]) -> Any:
    first, *rest = (state[model.compartments.index(name)] for name in compartments)
    return sum(rest, first)
