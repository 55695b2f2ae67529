"""Compiled functions that later runs find again without compiling, or even tracing."""

import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxepi.compiler import store
from jaxepi.compiler.device import by_device, current_device
from jaxepi.compiler.fingerprint import fingerprint_with_text
from jaxepi.runtime import stop_if_cancelled


class Program:
    """`jax.jit` for a function of arrays, with the compiled program kept on disk.

    A program is found by its argument shapes and by its traced content, constants included. A `key` saves
    the tracing: with jaxepi's own source it must settle all that the function computes. It is text, or a
    function that gives the text for the arguments.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: str | Callable[..., str] | None = None,
        unrolled: bool = False,
    ) -> None:
        self.jitted = jax.jit(function)
        self._function = function
        self._key = key
        self._unrolled = unrolled
        self._compiled: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._function, self._key, self._unrolled)

    def __call__(self, *args: Any) -> Any:
        stop_if_cancelled()
        leaves, structure = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.jitted(*args)
        device = current_device()
        signature = (structure, device, *(_shape_and_type(leaf) for leaf in leaves))
        if signature not in self._compiled:
            # Threads that need the same program wait for one compilation.
            with self._locks.setdefault(signature, threading.Lock()):
                if signature not in self._compiled:
                    self._compiled[signature] = self._find_or_compile(args, signature, device)
        return self._compiled[signature](*args)

    def _find_or_compile(self, args: tuple[Any, ...], signature: Hashable, device: Any) -> Any:
        if self._key is None:
            traced = self.jitted.trace(*args)
            lowered = traced.lower()
            content = fingerprint_with_text(traced.jaxpr, lowered)
        else:
            lowered, content = None, self._key(*args) if callable(self._key) else self._key
        path = store.path_for(f"{content}{signature}", device)
        compiled = store.load(path, device)
        if compiled is None:
            # On code that is unrolled already, LLVM's higher levels take longer and overflow the instruction
            # cache.
            plain = self._unrolled and by_device(cpu=True, gpu=False)
            options: Any = {"xla_backend_optimization_level": 1} if plain else None
            compiled = (lowered or self.jitted.lower(*args)).compile(options)
            store.save(path, compiled)
        return compiled


def in_lanes(function: Callable[..., Any], lanes: int, *arrays: Any) -> Any:
    """`function` on exactly `lanes` of the last axis at a time, so that one program serves any number."""
    count, parts = jax.tree.leaves(arrays)[0].shape[-1], []
    for first in range(0, count, lanes):
        chosen = np.minimum(np.arange(first, first + lanes), count - 1)
        # Waiting for each block keeps a worker to one core.
        parts.append(
            jax.device_get(function(*jax.tree.map(partial(np.take, indices=chosen, axis=-1), arrays)))
        )
    return jax.tree.map(lambda *blocks: np.concatenate(blocks, axis=-1)[..., :count], *parts)


def _shape_and_type(leaf: Any) -> Any:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf)
