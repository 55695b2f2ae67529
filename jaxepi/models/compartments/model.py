"""A deterministic compartment model, stated as flows between shares of the population."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxepi.errors import InputError, unknown_name
from jaxepi.models.compartments.formula import Formula, FormulaSource
from jaxepi.models.compartments.groups import as_array, entry_names, sizes_of
from jaxepi.models.compartments.origins import origins

SETTINGS = ("population", "capacity")


class CompartmentModel:
    """Compartments, the flows between them and the outcomes to report.

    Each formula is text such as "beta * S * I / N", or a function whose arguments carry those names.
    Compartments are shares of the starting population; `N` is their sum, `t` the day and `population` the
    number of people.

    Args:
        flows: the share that moves in a day, by "FROM -> TO". "-> S" is a birth and "S ->" a death. The first
            compartment named holds the susceptibles.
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
        population: the number of people, for counts: by default those in the groups, or a million.
        capacity: the load per million that the peak should stay under.
        groups: sizes by name, such as {"young": 4e6, "old": 1e6}. Every compartment then has each group, a
            parameter may be a list by group or a matrix, and `initial` has shares of each group. In formulas
            `N` is each group's size, `matrix @ x` a product, and `total(x)` a sum over the groups.
        labels: words for parameters, compartments and outcomes, which figures and reports then use.
    """

    # Models that 1.0.0 stored have none of these.
    groups: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    axes: Mapping[str, int] = MappingProxyType({})
    labels: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self,
        flows: Mapping[str, FormulaSource],
        *,
        parameters: Mapping[str, Any],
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
        population: float | None = None,
        capacity: float = math.inf,
        groups: Mapping[str, float] | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.flows = [(*_ends(route), Formula(rate)) for route, rate in flows.items()]
        sizes = {} if groups is None else sizes_of(groups)
        people = sum(sizes.values())
        self.groups, self.shares = tuple(sizes), tuple(size / people for size in sizes.values())
        self.compartments = tuple(
            name for kind in self.kinds for name in entry_names(kind, self.groups, bool(sizes))
        )
        arrays = {name: as_array(name, value, self.groups) for name, value in parameters.items()}
        self.axes, self.labels = {name: array.ndim for name, array in arrays.items()}, dict(labels or {})
        self.parameters = self.entries(arrays)
        # Sizes that add up to 1 or 100 are shares.
        population = (people if people > 101 else 1e6) if population is None else population
        self.defaults = self.parameters | {"population": float(population), "capacity": float(capacity)}
        self.infected = _among("compartment", infected, self.kinds)
        self.peak = _among("compartment", peak or infected, self.kinds)
        self.load_name = f"{peak_name}_per_million"
        self.peak_outcome = f"peak_{peak_name}_per_million"
        self.infections = [
            f for f in self.flows if f[0] and f[0] not in self.infected and f[1] in self.infected
        ]
        if not self.infections or self.kinds[0] in self.infected:
            raise InputError(
                "The first flow must leave the susceptibles, and some flow must infect: 'S -> I'."
            )
        self.susceptible = tuple(dict.fromkeys(source for source, *_ in self.infections))
        self.initial = _formulas(initial)
        self.constants = _formulas(constants)
        self.derived = _formulas(derived)
        self.outcomes = _formulas(
            outcomes or {"susceptible_percent": f"100 * ({' + '.join(self.fully_susceptible)})"}
        )
        self.observed = {name: [rate] for name, rate in _formulas(observed).items()}
        self.observed = self.observed or {"cases": [rate for *_, rate in self.infections]}
        self.positive = (*self.entries(dict.fromkeys(_among("parameter", positive, arrays), 0)), *SETTINGS)
        _among("parameter", [*(limits or {}), *(uncontrolled or {})], [*arrays, *self.defaults])
        self.uncontrolled = self.entries(uncontrolled or {})
        self.fractions = [Formula(share) for share in fractions if share not in arrays]
        self.limits = dict.fromkeys(self.defaults, (0.0, math.inf))
        for name, (low, high) in (
            {name: (0, 1) for name in fractions if name in arrays} | dict(limits or {})
        ).items():
            self.limits |= dict.fromkeys(self.entries({name: 0}), (float(low), float(high)))
        self._check_names()

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The compartments as the flows name them, whatever the groups."""
        return tuple(dict.fromkeys(end for flow in self.flows for end in flow[:2] if end))

    @cached_property
    def origins(self) -> dict[str, str]:
        """For each kind, where its people were before any infection or vaccination."""
        return origins([flow[:2] for flow in self.flows], [flow[:2] for flow in self.infections], self.kinds)

    @property
    def fully_susceptible(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.origins[name] for name in self.susceptible))

    def entries(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Parameters' values by entry. One number serves all the entries of a parameter."""
        found: dict[str, float] = {}
        for name, value in values.items():
            axes, array = self.axes.get(name, 0), as_array(name, value, self.groups)
            if array.ndim not in (0, axes):
                raise InputError(
                    f"{name} must be "
                    f"{('a number', 'a number or a list by group', 'a number or a matrix')[axes]}."
                )
            numbers = np.broadcast_to(array, (len(self.groups),) * axes).ravel().tolist()
            found |= zip(entry_names(name, self.groups, axes), numbers, strict=True)
        return found

    @property
    def outcome_names(self) -> tuple[str, ...]:
        return (*self.outcomes, self.peak_outcome, "peak_day")

    def _check_names(self) -> None:
        names = [*self.kinds, *self.axes, *self.constants, *self.derived, *SETTINGS, "t", "pi"]
        for name in names:
            if names.count(name) > 1 or not name.isidentifier():
                raise InputError(
                    f"The name '{name}' is used twice, reserved or not one word. Choose another."
                )
        _among("compartment", self.initial, self.kinds)
        fixed = {*self.axes, "population"}
        for share in self.fractions:
            _among("parameter", share.names, fixed)
        for name, formula in self.constants.items():
            _among("parameter or earlier constant", formula.names, fixed)
            fixed.add(name)
        for formula in self.initial.values():
            _among("parameter or constant", formula.names, fixed)
        for formula in self.outcomes.values():
            _among("name in an outcome", formula.names, {*fixed, *self.kinds})
        moving = {*self.kinds, "t"} | ({"N"} - {*names})
        for name, formula in self.derived.items():
            _among("name", formula.names, fixed | moving)
            (moving if formula.names & moving else fixed).add(name)
        rates = [rate for *_, rate in self.flows]
        counted = [part for parts in self.observed.values() for part in parts]
        for rate in rates + counted:
            _among("name", rate.names, fixed | moving)
        lasting = [*rates, *self.derived.values(), *counted]
        self.changeable = tuple(
            self.entries({name: 0 for name in self.axes if any(name in f.names for f in lasting)})
        )
        self._check_infections()
        self._check_shapes([*rates, *counted])

    def _check_infections(self) -> None:
        carrying = set(self.infected)
        for name, formula in self.derived.items():
            carrying |= {name} if formula.names & carrying else set()
        for source, target, rate in self.infections:
            is_fed = any(
                end == source and start and flow.names & carrying and start not in self.infected
                for start, end, flow in self.flows
            )
            if is_fed and not rate.names & carrying:
                raise InputError(
                    f"Those in {source} are infected already, and '{source} -> {target}' infects nobody. Add "
                    f"{source} to `infected`."
                )

    def _check_shapes(self, rates: list[Formula]) -> None:
        named = self.constants | self.derived
        formulas = [*named.values(), *rates, *self.initial.values(), *self.outcomes.values(), *self.fractions]
        if self.groups and any(callable(formula.source) for formula in formulas):
            raise InputError("In a model with groups, write the formulas as text.")
        axes = (
            dict.fromkeys((*self.kinds, "N"), int(bool(self.groups)))
            | {"t": 0, "population": 0}
            | dict(self.axes)
        )
        for name, formula in named.items():
            axes[name] = formula.axes(axes)
        if wide := [formula for formula in formulas[len(named) :] if formula.axes(axes) > 1]:
            raise InputError(
                f"The formula {wide[0]} gives a matrix. Multiply with @, as in contacts @ (I / N)."
            )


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
