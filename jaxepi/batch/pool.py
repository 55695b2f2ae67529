"""Maps work items over the local cores, the local GPUs or a Dask cluster."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

from jaxepi.runtime import core_count

Chunk = TypeVar("Chunk")
Outcome = TypeVar("Outcome")

_worker = threading.local()


class Cancelled(Exception):
    """Raised inside a work item whose caller has stopped waiting for it."""


def stop_if_cancelled() -> None:
    """Lets a long work item end at once after Ctrl-C; threads cannot be killed from outside."""
    if getattr(_worker, "cancelled", None) is not None and _worker.cancelled.is_set():
        raise Cancelled


def inside_worker() -> bool:
    return hasattr(_worker, "device")


@dataclass(frozen=True)
class Pool:
    """An executor, and how many items it runs at a time."""

    executor: Executor
    size: int

    def map(
        self,
        function: Callable[[Chunk], Outcome],
        chunks: Iterable[Chunk],
        *,
        progress: str | None = None,
        sizes: Sequence[int] | None = None,
    ) -> list[Outcome]:
        """Results in the order of `chunks`, which is drawn on only as workers fall free.

        `progress` labels a bar on which each chunk counts for its entry of `sizes`.
        """
        if sizes is None and progress is not None:
            chunks = list(chunks)
            sizes = [1] * len(chunks)
        waiting = enumerate(chunks)
        running: dict[Future[Outcome], int] = {}
        outcomes: dict[int, Outcome] = {}
        with _progress_bar(progress, sum(sizes or ())) as advance:
            try:
                while True:
                    for index, chunk in itertools.islice(waiting, 2 * self.size - len(running)):
                        running[self.executor.submit(function, chunk)] = index
                    if not running:
                        return [outcomes[index] for index in range(len(outcomes))]
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        index = running.pop(future)
                        outcomes[index] = future.result()
                        advance(sizes[index] if sizes else 1)
            finally:
                for future in running:
                    future.cancel()


@contextmanager
def _progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], object]]:
    if label is None:
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
    with tqdm(total=total, desc=label, bar_format=layout, leave=False, disable=None) as bar:
        yield bar.update


class _DeviceThreads(ThreadPoolExecutor):
    """A thread for each GPU, or for each core, with its JAX work kept on one device."""

    def __init__(self) -> None:
        devices = jax.local_devices()
        self.size = max(len(devices), core_count()) if devices[0].platform == "cpu" else len(devices)
        self.cancelled = threading.Event()
        turns = itertools.cycle(devices)

        def bind() -> None:
            _worker.device, _worker.cancelled = next(turns), self.cancelled

        super().__init__(self.size, thread_name_prefix="jaxepi", initializer=bind)

    def submit(self, function: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        def on_device() -> Outcome:
            with jax.default_device(_worker.device):
                return function(*args, **kwargs)

        return super().submit(on_device)


class _InPlace(Executor):
    """Runs items on the calling thread: a worker that maps again already has its share of the machine."""

    def submit(self, function: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(function(*args, **kwargs))
        return future


@contextmanager
def workers(scheduler: str | None = None) -> Iterator[Pool]:
    """This machine's workers, or those of the Dask scheduler at that address."""
    if scheduler is not None:
        from jaxepi.batch.cluster import connect

        with connect(scheduler) as (executor, size):
            yield Pool(executor, size)
    elif inside_worker():
        yield Pool(_InPlace(), 1)
    else:
        threads = _DeviceThreads()
        try:
            yield Pool(threads, threads.size)
        finally:
            threads.cancelled.set()
            threads.shutdown(cancel_futures=True)


def map_chunks(
    function: Callable[[Chunk], Outcome],
    chunks: Iterable[Chunk],
    *,
    scheduler: str | None = None,
    progress: str | None = None,
    sizes: Sequence[int] | None = None,
) -> list[Outcome]:
    """`Pool.map` on workers that last for this one call."""
    with workers(scheduler) as pool:
        return pool.map(function, chunks, progress=progress, sizes=sizes)
