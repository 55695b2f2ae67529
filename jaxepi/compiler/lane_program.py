"""Runs a function written for lanes on any rows of any arrays: as machine code if it can, and else by XLA."""

import logging
import math
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxepi.arrays import Indices
from jaxepi.compiler import store
from jaxepi.compiler.device import by_device
from jaxepi.compiler.fingerprint import fingerprint
from jaxepi.compiler.lanes.graph import Unsupported
from jaxepi.compiler.lanes.loop import loops_kept_whole
from jaxepi.compiler.program import Program
from jaxepi.errors import check_choice

_SMALLEST_CAPACITY = 256
_log = logging.getLogger("jaxepi")


@dataclass(frozen=True)
class Rows:
    """Problem i is `array[index[i]]`, which starts with an axis of steps if it is `over_time`."""

    array: np.ndarray
    index: Indices
    over_time: bool = False

    @property
    def kind(self) -> tuple[tuple[int, ...], str, bool]:
        return self.array.shape[1 + self.over_time :], self.array.dtype.name, self.over_time


def backend() -> str:
    check_choice("JAXEPI_BACKEND", chosen := os.environ.get("JAXEPI_BACKEND") or "native", ("native", "xla"))
    return by_device(cpu=chosen, gpu="xla")


class LaneProgram:
    """`function` takes arrays with the lanes last, and returns a dict of such. `key` is as for `Program`."""

    def __init__(
        self, function: Callable[..., dict[str, Any]], key: Callable[..., str] | None = None
    ) -> None:
        self._function, self._key = function, key
        self.by_xla = Program(function, key, unrolled=True)
        self._kernels: dict[Hashable, Any] = {}
        self._traced: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, lengths: Indices, args: tuple[Any, ...], results: dict[str, Rows], lanes: int) -> None:
        """Writes the `results` that are asked for, as far as each problem's length. `lanes` are XLA's."""
        if not len(lengths):
            return
        leaves, tree = jax.tree.flatten(args)
        if backend() == "native" and (kernel := self._kernel(tree, leaves, results)):
            every = [*leaves, *results.values()]
            kernel(lengths, [rows.array for rows in every], [rows.index for rows in every])
        else:
            self._run_by_xla(lengths, args, results, lanes)

    def _run_by_xla(self, lengths: Indices, args: Any, results: dict[str, Rows], lanes: int) -> None:
        steps = max(rows.array.shape[1] for rows in jax.tree.leaves(args) if rows.over_time)
        capacity, order = (
            max(_SMALLEST_CAPACITY, 2 ** math.ceil(math.log2(steps))),
            np.argsort(-lengths, kind="stable"),
        )
        for chunk in np.split(order, range(lanes, len(order), lanes)):
            found = self.by_xla(*jax.tree.map(partial(_to_lanes, chunk, lanes, capacity), args))
            for name, rows in results.items():
                values = np.moveaxis(np.asarray(found[name]), -1, 0)[: len(chunk)]
                if rows.over_time:
                    problem, step = np.nonzero(np.arange(capacity) < lengths[chunk, None])
                    rows.array[rows.index[chunk][problem], step] = values[problem, step]
                else:
                    rows.array[rows.index[chunk]] = values

    def _kernel(self, tree: Any, leaves: list[Rows], results: dict[str, Rows]) -> Any:
        """None if there can be no machine code for this function."""
        signature = tree, *(rows.kind for rows in leaves)
        with self._lock:
            if (signature, *results) not in self._kernels:
                try:
                    kernel = self._find_or_compile(signature, leaves, list(results))
                except (Unsupported, ImportError, OSError) as reason:
                    _log.info("A state-space model runs on XLA and not as machine code, since %s.", reason)
                    kernel = None
                self._kernels[signature, *results] = kernel
            return self._kernels[signature, *results]

    def _find_or_compile(self, signature: Any, leaves: list[Rows], names: list[str]) -> Any:
        from jaxepi.compiler.native import machine

        # Two steps, so that the first can be told from the whole.
        shapes = [
            jax.ShapeDtypeStruct((*[2] * timed, *shape, 1), dtype) for shape, dtype, timed in signature[1:]
        ]
        args = jax.tree.unflatten(signature[0], shapes)

        def trace() -> Any:
            if signature not in self._traced:
                with loops_kept_whole():
                    self._traced[signature] = jax.make_jaxpr(
                        lambda *a: self._function(*a), return_shape=True
                    )(*args)
            return self._traced[signature]

        content = self._key(*args) if self._key else f"{fingerprint(trace()[0])}{trace()[1]}"
        path = store.path_for(f"{content}{signature}{names}{machine.host()}{machine.llvm.llvm_version_info}")
        if (stored := store.read(path)) is None:
            try:
                compiled: Any = _compile(trace(), leaves, names)
            except Unsupported as reason:
                compiled = reason
            store.write(path, stored := pickle.dumps(compiled))
        if isinstance(compiled := pickle.loads(stored), Unsupported):
            raise compiled
        return machine.Kernel(compiled)


def _compile(trace: tuple[Any, dict[str, Any]], leaves: list[Rows], names: list[str]) -> Any:
    from jaxepi.compiler.native import assembly, machine, plan

    traced, returned = trace
    planned = plan.Plan(
        traced, [rows.over_time for rows in leaves], [sorted(returned).index(n) for n in names]
    )
    kinds = [machine.Leaf(*rows.kind) for rows in leaves]
    for name, result in zip(names, planned.results, strict=True):
        timed = isinstance(result, plan.OverTime)
        kinds.append(machine.Leaf(returned[name].shape[timed:-1], returned[name].dtype.name, timed))
    processor = machine.host()
    text, channels, c_functions, _ = assembly.assemble(planned, processor.lanes)
    return machine.Compiled(
        machine.object_code(text, processor), processor.lanes, channels, c_functions, kinds, len(names)
    )


def _to_lanes(chunk: Indices, lanes: int, capacity: int, rows: Rows) -> np.ndarray:
    """The first axis moved last, and padded to the program's shapes."""
    taken = np.moveaxis(rows.array[rows.index[chunk]], 0, -1)
    packed = np.zeros((*[capacity] * rows.over_time, *rows.kind[0], lanes), taken.dtype)
    packed[tuple(map(slice, taken.shape))] = taken
    return packed
