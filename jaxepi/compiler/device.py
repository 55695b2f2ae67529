"""The device that this thread's work runs on."""

from typing import Any, TypeVar

import jax

Choice = TypeVar("Choice")


def current_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def by_device(*, cpu: Choice, gpu: Choice) -> Choice:
    """The one place that tells them apart. A CPU wants arrays that stay in cache, and a GPU many lanes."""
    return cpu if current_device().platform == "cpu" else gpu
