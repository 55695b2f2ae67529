"""The likelihood of reported counts under a compartment model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.laplace import densities
from jaxepi.models.compartments import CompartmentModel
from jaxepi.models.deterministic.fixed_steps import course

# Keeps a count possible where the model expects none at all.
_LEAST_MEAN = 1e-6


class Series(NamedTuple):
    """Reports of a flow over the `span` days that end on `day`, or of a compartment on that day."""

    day: Any
    span: Any
    count: Any


def expected_counts(
    model: CompartmentModel,
    values: Mapping[str, Any],
    reports: Mapping[str, Series],
    days: int,
    steps_a_day: int,
) -> dict[str, Array]:
    path = course(model, values, days, steps_a_day)
    means = {}
    for name, (day, span, _) in reports.items():
        if name in model.observed:
            # Summed from the end, so that the small counts of a dying epidemic keep their digits.
            to_come = jnp.append(jnp.cumsum(path.counted[name][::-1])[::-1], 0)
            share = to_come[(day - span) * steps_a_day] - to_come[day * steps_a_day]
        else:
            share = model.total(path.states, [name])[day * steps_a_day]
        means[name] = values["population"] * share + _LEAST_MEAN
    return means


def count_nll(reports: Mapping[str, Series], means: Mapping[str, Array], sizes: Mapping[str, Array]) -> Array:
    """Negative binomial for a series with a size, and otherwise Poisson."""
    terms = [
        densities.negative_binomial(series.count, means[name], sizes[name])
        if name in sizes
        else densities.poisson(series.count, means[name])
        for name, series in reports.items()
    ]
    return jnp.sum(jnp.concatenate(terms))
