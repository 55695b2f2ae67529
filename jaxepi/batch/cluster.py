"""A Dask cluster as a `concurrent.futures.Executor`."""

import json
import logging
import math
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic
from typing import Any

from jaxepi.batch.threads import DeviceThreads, run_as_worker
from jaxepi.errors import InputError

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 60
_SILENT_SECONDS = 120  # A busy scheduler may be slow to answer; one that is silent this long is lost.
_WATCH_SECONDS = 0.5


@contextmanager
def connect(address: str, deadline: float = math.inf) -> Iterator[tuple[Executor, int]]:
    """The executor of the scheduler at `address`, and the number of threads that its workers have.

    `address` may also be the .json file that `dask scheduler --scheduler-file` writes.
    """
    with _without_dasks_tracebacks(), _client(address) as client:
        cluster = _Cluster(client, address, deadline)
        try:
            yield cluster, cluster.size
        finally:
            cluster.close()


class _Cluster(Executor):
    """The scheduler hands a lost worker's items to another. This watches for the loss of all, or its own."""

    def __init__(self, client: Any, address: str, deadline: float) -> None:
        self._client, self._address, self._deadline = client, address, deadline
        self._closed, self._lock = threading.Event(), threading.RLock()
        self._pending: dict[Future[Any], tuple[Callable[[], Any], Future[Any]]] = {}
        self._here: DeviceThreads | None = None
        self._is_lost, self._threads = False, {"unknown": 1}
        patience = monotonic() + FIRST_WORKER_SECONDS
        while self._look() and not self._threads and monotonic() < min(patience, deadline):
            self._closed.wait(_WATCH_SECONDS / 5)
        if self._is_lost:
            raise self._loss()
        if not self._threads and monotonic() < deadline:
            raise InputError(
                f"The Dask scheduler at {address} had no worker within {FIRST_WORKER_SECONDS} seconds. "
                "Start one with `dask worker ADDRESS`."
            )
        self.size = max(1, sum(self._threads.values()))
        client.register_plugin(_gpu_sharing(), name="jaxepi")
        # Items are seeded already, so hashing their arguments to share results would be wasted work.
        self._remote = client.get_executor(pure=False)
        threading.Thread(target=self._watch, name="jaxepi-cluster", daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.add_done_callback(self._forget)
        self._send(future, partial(function, *args, **kwargs))
        return future

    def close(self) -> None:
        self._closed.set()
        if self._here is not None:
            self._here.cancel()

    def _send(self, future: Future[Any], work: Callable[[], Any]) -> None:
        with self._lock:
            if self._here is not None:
                attempt = self._here.submit(work)
            elif self._is_lost or self._client.status != "running":
                raise self._loss()
            else:
                attempt = self._remote.submit(_on_worker, turns_by_host(self._threads), work)
            self._pending[future] = work, attempt
        attempt.add_done_callback(partial(self._pass_on, future))

    def _pass_on(self, future: Future[Any], attempt: Future[Any]) -> None:
        if self._pending.get(future, (None, None))[1] is not attempt:
            return
        with suppress(InvalidStateError):
            error = self._loss() if attempt.cancelled() else attempt.exception()
            if error is None:
                future.set_result(attempt.result())
            elif type(error).__name__ == "KilledWorker":
                future.set_exception(
                    InputError("One batch ended every Dask worker that ran it. Give the workers more memory.")
                )
            else:
                is_the_connection = type(error).__module__.startswith("distributed")
                future.set_exception(self._loss() if is_the_connection else error)

    def _forget(self, future: Future[Any]) -> None:
        if (entry := self._pending.pop(future, None)) is not None:
            entry[1].cancel()

    def _watch(self) -> None:
        while not self._closed.wait(_WATCH_SECONDS) and self._look():
            if not self._threads and monotonic() >= self._deadline:
                _say("The time is up, so the work that is still needed runs on this machine.")
                with self._lock:
                    self._here = DeviceThreads()
                for future, (work, attempt) in list(self._pending.items()):
                    self._send(future, work)
                    attempt.cancel()
                return
        for future in list(self._pending):
            with suppress(InvalidStateError):
                future.set_exception(self._loss())

    def _look(self) -> bool:
        """Count the workers' threads. False if the scheduler is gone."""
        try:
            threads = self._client.nthreads(callback_timeout=_SILENT_SECONDS)
        except Exception:  # Dask raises many kinds, according to how far its closing has come.
            self._is_lost = True
            return False
        if self._threads and not threads:
            _say(f"The Dask scheduler at {self._address} has no workers. Waiting for one.")
        self._threads = threads
        return True

    def _loss(self) -> InputError:
        return InputError(f"Lost the Dask scheduler at {self._address}. Start it, and run this again.")


def turns_by_host(threads: Mapping[str, int]) -> dict[str, int]:
    """Number the workers of each machine from 0, so that each takes a GPU of its own."""
    seen, turns = Counter[str](), {}
    for address in sorted(threads):
        host = address.rpartition(":")[0]
        turns[address] = seen[host]
        seen[host] += 1
    return turns


def _on_worker(turns: Mapping[str, int], work: Callable[[], Any]) -> Any:
    from distributed import get_worker

    return run_as_worker(turns.get(get_worker().address, 0), work)


def _gpu_sharing() -> Any:
    """By default the first worker to start JAX would reserve three quarters of every GPU's memory."""
    from distributed import WorkerPlugin

    class NoPreallocation(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    return NoPreallocation()


def _say(note: str) -> None:
    print(note, file=sys.stderr, flush=True)


@contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """Dask logs one for each attempt to reach a lost scheduler, which our one message replaces."""
    loggers = [
        logging.getLogger(f"distributed.{name}") for name in ("batched", "client", "core", "cfexecutor")
    ]

    def drop(record: logging.LogRecord) -> bool:
        return record.exc_info is None and record.levelno < logging.ERROR

    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask, which comes with jaxepi's `cluster` extra.") from None
    target = _address_in(address) if address.endswith(".json") else address
    if not target.strip():
        raise InputError("The scheduler's address is empty. Give one such as tcp://127.0.0.1:8786.")
    try:
        return Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


def _address_in(path: str) -> str:
    """Read here because Dask waits for ever for a scheduler file that does not exist."""
    try:
        with open(path, encoding="utf-8") as file:
            return str(json.load(file)["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a file written by `dask scheduler --scheduler-file`.") from None
