"""This machine's workers: a thread for each core or GPU."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxepi.runtime import core_count, this_worker

Outcome = TypeVar("Outcome")


def inside_worker() -> bool:
    return getattr(this_worker, "device", None) is not None


def run_as_worker(turn: int, function: Callable[..., Outcome], *args: Any, **kwargs: Any) -> Outcome:
    """Call `function` on this thread alone, and on the device whose turn it is."""
    devices = jax.local_devices()
    this_worker.device = devices[turn % len(devices)]
    try:
        with jax.default_device(this_worker.device):
            return function(*args, **kwargs)
    finally:
        this_worker.device = None


class DeviceThreads(ThreadPoolExecutor):
    """A thread for each GPU, or for each core, with its JAX work kept on one device."""

    def __init__(self) -> None:
        devices = jax.local_devices()
        self.size = max(len(devices), core_count()) if devices[0].platform == "cpu" else len(devices)
        self.cancelled = threading.Event()
        turns = itertools.count()

        def bind() -> None:
            this_worker.turn, this_worker.cancelled = next(turns), self.cancelled

        super().__init__(self.size, thread_name_prefix="jaxepi", initializer=bind)

    def submit(self, function: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        return super().submit(lambda: run_as_worker(this_worker.turn, function, *args, **kwargs))

    def cancel(self) -> None:
        """Drop the items that wait, and end those that run at their next compiled call."""
        self.cancelled.set()
        self.shutdown(cancel_futures=True)


class InPlace(Executor):
    """Runs items on the calling thread: a worker that maps again already has its share of the machine."""

    def submit(self, function: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(function(*args, **kwargs))
        return future
