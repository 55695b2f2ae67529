"""Checks a panel's data against the traced step, series by series."""

import jax
import numpy as np

from jaxepi.arrays import Floats, Indices
from jaxepi.errors import InputError
from jaxepi.laplace.inputs.arrays import leaf_names
from jaxepi.laplace.inputs.gaps import with_idle_gaps_filled
from jaxepi.laplace.parameters import Parameters
from jaxepi.laplace.state_space.data import Panel
from jaxepi.laplace.state_space.traced import TracedStep


def index_faults(traced: TracedStep, parameters: Parameters, panel: Panel, effects: Floats) -> dict[int, str]:
    """A message for each series with a stray index. For a series on its own, that is an error."""
    if traced.indices is None:
        return {}
    movable = [parameters.start, effects, parameters.elements]
    names = [*[None] * len(movable), None, *leaf_names(panel.rows)]
    faults = traced.indices.faults(
        [*movable, panel.lengths, *jax.tree.leaves(panel.rows)], names, len(movable)
    )
    if faults and panel.single:
        raise InputError(faults[0])
    return faults


def without_idle_gaps(
    traced: TracedStep, parameters: Parameters, panel: Panel, effects: Floats, which: Indices
) -> Panel | None:
    """The panel with the NaNs filled that these series' nll does not notice, or None if there are none."""
    columns, tree = jax.tree.flatten(jax.tree.map(np.array, panel.rows))
    rest = [array[which] for array in (parameters.start, effects, parameters.elements, panel.lengths)]
    joint = jax.jit(jax.vmap(traced.joint))
    filled = with_idle_gaps_filled(
        lambda arrays: joint(*rest, *arrays), [column[which] for column in columns]
    )
    if filled is None:
        return None
    for column, part in zip(columns, filled, strict=True):
        column[which] = part
    return panel._replace(rows=jax.tree.unflatten(tree, columns))
