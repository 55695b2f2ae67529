"""Compiled functions that later runs find again without compiling, or even tracing."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxepi.batch import program_store
from jaxepi.batch.pool import stop_if_cancelled


def current_device() -> Any:
    """The device on which this thread's JAX work runs."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


class Program:
    """`jax.jit` for a function of arrays, with the compiled program kept on disk.

    With a `key`, the program is found by that key, the argument shapes and jaxepi's own source, so the key
    must hold every option that the function closes over. Without one the function is traced and found by its
    content.
    """

    def __init__(self, function: Callable[..., Any], key: str | None = None, unrolled: bool = False) -> None:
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
        lowered = self.jitted.lower(*args) if self._key is None else None
        content = self._key if lowered is None else lowered.as_text() + str(lowered.out_tree)
        path = program_store.path_for(f"{content}{signature}", device)
        compiled = program_store.load(path, device)
        if compiled is None:
            # On code that is unrolled already, LLVM's higher levels take longer and overflow the instruction
            # cache.
            plain = self._unrolled and device.platform == "cpu"
            options: Any = {"xla_backend_optimization_level": 1} if plain else None
            compiled = (lowered or self.jitted.lower(*args)).compile(options)
            program_store.save(path, compiled)
        return compiled


def _shape_and_type(leaf: Any) -> Any:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf)
