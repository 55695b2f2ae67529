"""A `Model`'s data, split into the arrays that programs take and the rest, which tracing reads."""

import itertools
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxepi.laplace.inputs.arrays import columns_of, is_numeric, is_table, leaf_names, own_array

_MOST_TABLES_COMBINED = 4  # Each choice among them costs a trace.


@dataclass(frozen=True)
class DataForm:
    """The data's nesting, and whatever in it is not a numeric array."""

    tree: Any
    constants: dict[int, Any]

    def join(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [
            self.constants[i] if i in self.constants else next(remaining) for i in range(self.tree.num_leaves)
        ]
        return jax.tree.unflatten(self.tree, leaves)

    def key(self, arrays: list[Any]) -> Hashable:
        return self.tree, tuple(self.constants), tuple((array.shape, array.dtype) for array in arrays)

    def names(self, arrays: list[Any]) -> list[str]:
        return [name for i, name in enumerate(leaf_names(self.join(arrays))) if i not in self.constants]


def split_data(data: Any) -> tuple[DataForm, list[Any]]:
    """Python's integers stay constants, so that they can give shapes, as do text and sparse matrices."""
    leaves, tree = jax.tree.flatten(data)
    constants = {index: leaf for index, leaf in enumerate(leaves) if not is_numeric(leaf)}
    return DataForm(tree, constants), [leaf for leaf in leaves if is_numeric(leaf)]


def readings(data: Any) -> Iterator[Any]:
    """The data as arrays: first with each table as a dict of columns, then with some as matrices."""
    tables = [id(leaf) for leaf in jax.tree.leaves(data, is_leaf=_is_numbers) if is_table(leaf)]
    for count in range(len(tables) + 1):
        if len(tables) <= _MOST_TABLES_COMBINED or count in (0, len(tables)):
            yield from (_plain(data, matrices) for matrices in itertools.combinations(tables, count))


def _plain(data: Any, matrices: Collection[int]) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.integer):
            return int(leaf)
        if is_table(leaf) and id(leaf) not in matrices:
            return jax.tree.map(convert, columns_of(leaf))
        if not (isinstance(leaf, float | list) or hasattr(leaf, "__array__")):
            return leaf
        try:
            return own_array(leaf)
        except ValueError:  # A ragged list stays a list.
            return [convert(item) for item in leaf]

    return jax.tree.map(convert, data, is_leaf=_is_numbers)


def _is_numbers(node: Any) -> bool:
    return (
        isinstance(node, list) and bool(node) and all(isinstance(x, Number) or _is_numbers(x) for x in node)
    )
