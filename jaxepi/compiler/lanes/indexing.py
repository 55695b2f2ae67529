"""Indexing on arrays of graph nodes."""

import itertools
from typing import Any

import numpy as np
from jax import lax

from jaxepi.compiler.interpreter.operations import OPERATIONS, fill_value
from jaxepi.compiler.interpreter.positions import scattered
from jaxepi.compiler.lanes.graph import FLOAT, Graph, elementwise

INDEXING = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add")
# Weekdays, weeks of the year and age groups. Each choice costs a select for every element.
_MOST_CHOICES = 64


def indexed(graph: Graph, equation: Any, args: list[Any]) -> Any:
    """One index that is not constant becomes a choice among its values. None if that will not do."""
    name = equation.primitive.name
    at = {"dynamic_update_slice": slice(2, None), "dynamic_slice": slice(1, None)}.get(name, slice(1, 2))
    varying = {n for array in args[at] for n in array.ravel().tolist() if graph.value(n) is None}
    size = max(args[0].shape, default=0)
    if len(varying) > 1 or (varying and size > _MOST_CHOICES) or not args[0].size:
        return None
    if name == "scatter-add" and equation.outvars[0].aval.dtype != FLOAT:
        return None
    # Everything out of range behaves as the nearest value that is.
    choices, cases = range(-1, size + 1) if varying else [0], []
    for choice in choices:
        indices = [
            np.array(
                [choice if n in varying else graph.value(n) for n in array.ravel().tolist()], atom.aval.dtype
            ).reshape(array.shape)
            for atom, array in zip(equation.invars[at], args[at], strict=True)
        ]
        cases.append((_read if name in INDEXING[:2] else _written)(graph, equation, args, indices))
    result = cases[0]
    for index, (choice, case) in itertools.product(varying, zip(choices[1:], cases[1:], strict=True)):
        reached = graph.node(lax.ge_p, (index, graph.constant(choice, graph.nodes[index].dtype)), (), bool)
        result = elementwise(graph.select, reached, result, case)
    return result


def _read(graph: Graph, equation: Any, args: list[Any], indices: list[Any]) -> Any:
    params, dtype = dict(equation.params), equation.outvars[0].aval.dtype
    if "fill_value" in params and (filler := fill_value(params, dtype)) is not None:
        params["fill_value"] = graph.constant(filler, dtype)
    return np.asarray(OPERATIONS[equation.primitive.name](args[0], *indices, **params))


def _written(graph: Graph, equation: Any, args: list[Any], indices: list[Any]) -> Any:
    if (name := equation.primitive.name) == "dynamic_update_slice":
        return OPERATIONS[name](*args[:2], *indices)
    if name == "scatter":
        return OPERATIONS[name](args[0], *indices, args[2], **equation.params)
    operand, (targets, kept) = (
        np.array(args[0]),
        scattered(args[0].shape, indices[0], args[2], equation.params),
    )
    for target, update in zip(targets[kept], args[2][kept], strict=True):
        operand.flat[target] = graph.add(int(operand.flat[target]), int(update))
    return operand
