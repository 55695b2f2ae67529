"""A deterministic compartment model, stated as flows between shares of the population."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from jaxepi.errors import InputError, unknown_name
from jaxepi.models.compartments.formula import Formula, FormulaSource

SETTINGS = ("population", "capacity")


class CompartmentModel:
    """Compartments, the flows between them and the outcomes to report.

    Each formula is text such as "beta * S * I / N", or a function whose arguments carry those names.
    Compartments are shares of the starting population; `N` is their sum, `t` the day and `population` the
    number of people.

    Args:
        flows: the share that moves in a day, by "FROM -> TO". "-> S" is a birth and "S ->" a death.
            The first compartment named holds the susceptibles.
        parameters: default values.
        initial: shares on day 0. The susceptibles take the rest; others start empty.
        infected: the compartments that carry infection, from which R0 follows.
        peak: the compartments whose sum is watched for its peak; by default all the infected.
        peak_name: the NAME in the outcome `peak_NAME_per_million`.
        outcomes: formulas of the last day's compartments; by default `susceptible_percent`.
        constants: formulas of the starting parameters, which interventions leave alone.
        derived: named formulas for use in flows, which follow the interventions.
        observed: flows that data can count, by name; by default `cases`, all new infections.
        limits: (lowest, highest) for a parameter; by default it is zero or more.
        positive: parameters that may not be zero.
        fractions: formulas that must lie between 0 and 1, such as "p" or "p + q".
        uncontrolled: the parameter values that mean no control measures, at which R0 is taken.
        population: the number of people, for counts.
        capacity: the load per million that the peak should stay under.
    """

    def __init__(
        self,
        flows: Mapping[str, FormulaSource],
        *,
        parameters: Mapping[str, float],
        initial: Mapping[str, FormulaSource],
        infected: Sequence[str],
        peak: Sequence[str] | None = None,
        peak_name: str = "infected",
        outcomes: Mapping[str, FormulaSource] | None = None,
        constants: Mapping[str, FormulaSource] | None = None,
        derived: Mapping[str, FormulaSource] | None = None,
        observed: Mapping[str, FormulaSource] | None = None,
        limits: Mapping[str, Sequence[float]] | None = None,
        positive: Sequence[str] = (),
        fractions: Sequence[str] = (),
        uncontrolled: Mapping[str, float] | None = None,
        population: float = 1e6,
        capacity: float = math.inf,
    ) -> None:
        self.flows = [(*_ends(route), Formula(rate)) for route, rate in flows.items()]
        self.compartments = tuple(dict.fromkeys(end for flow in self.flows for end in flow[:2] if end))
        self.parameters = {name: float(value) for name, value in parameters.items()}
        self.defaults = self.parameters | {"population": float(population), "capacity": float(capacity)}
        self.infected = _among("compartment", infected, self.compartments)
        self.peak = _among("compartment", peak or infected, self.compartments)
        self.load_name = f"{peak_name}_per_million"
        self.peak_outcome = f"peak_{peak_name}_per_million"
        self.infections = [
            f for f in self.flows if f[0] and f[0] not in self.infected and f[1] in self.infected
        ]
        if not self.infections or self.compartments[0] in self.infected:
            raise InputError(
                "The first flow must leave the susceptibles, and some flow must infect: 'S -> I'."
            )
        self.susceptible = tuple(dict.fromkeys(source for source, *_ in self.infections))
        self.initial = _formulas(initial)
        self.constants = _formulas(constants)
        self.derived = _formulas(derived)
        self.outcomes = _formulas(outcomes or {"susceptible_percent": f"100 * {self.compartments[0]}"})
        self.observed = {name: [rate] for name, rate in _formulas(observed).items()}
        self.observed = self.observed or {"cases": [rate for *_, rate in self.infections]}
        self.positive = (*_among("parameter", positive, self.parameters), *SETTINGS)
        self.uncontrolled = {name: float(value) for name, value in (uncontrolled or {}).items()}
        self.fractions = [Formula(share) for share in fractions if share not in self.parameters]
        self.limits = dict.fromkeys(self.defaults, (0.0, math.inf))
        self.limits |= {name: (0.0, 1.0) for name in fractions if name in self.parameters}
        self.limits |= {name: (float(low), float(high)) for name, (low, high) in (limits or {}).items()}
        self._check_names()

    @property
    def outcome_names(self) -> tuple[str, ...]:
        return (*self.outcomes, self.peak_outcome, "peak_day")

    def _check_names(self) -> None:
        names = [*self.compartments, *self.parameters, *self.constants, *self.derived, *SETTINGS, "t", "pi"]
        for name in names:
            if names.count(name) > 1 or not name.isidentifier():
                raise InputError(
                    f"The name '{name}' is used twice, reserved or not one word. Choose another."
                )
        _among("compartment", self.initial, self.compartments)
        _among("parameter", [*self.limits, *self.uncontrolled], self.defaults)
        fixed = {*self.parameters, "population"}
        for share in self.fractions:
            _among("parameter", share.names, fixed)
        for name, formula in self.constants.items():
            _among("parameter or earlier constant", formula.names, fixed)
            fixed.add(name)
        for formula in self.initial.values():
            _among("parameter or constant", formula.names, fixed)
        for formula in self.outcomes.values():
            _among("name in an outcome", formula.names, {*fixed, *self.compartments})
        moving = {*self.compartments, "t"} | ({"N"} - {*names})
        for name, formula in self.derived.items():
            _among("name", formula.names, fixed | moving)
            (moving if formula.names & moving else fixed).add(name)
        rates = [rate for *_, rate in self.flows]
        counted = [part for parts in self.observed.values() for part in parts]
        for rate in rates + counted:
            _among("name", rate.names, fixed | moving)
        lasting = [*rates, *self.derived.values(), *counted]
        self.changeable = tuple(name for name in self.parameters if any(name in f.names for f in lasting))


def _ends(route: str) -> tuple[str, str]:
    source, arrow, target = (part.strip() for part in route.partition("->"))
    if not arrow or source == target:
        raise InputError(f"The flow '{route}' must be written 'FROM -> TO', '-> TO' or 'FROM ->'.")
    return source, target


def _formulas(sources: Mapping[str, FormulaSource] | None) -> dict[str, Formula]:
    return {name: Formula(source) for name, source in (sources or {}).items()}


def _among(kind: str, names: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    chosen = (names,) if isinstance(names, str) else tuple(names)
    for name in sorted(chosen):
        if name not in known:
            raise unknown_name(kind, name, sorted(known))
    return chosen
