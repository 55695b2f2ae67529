"""A Dask cluster as a `concurrent.futures.Executor`."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from jaxepi.errors import InputError

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 60


@contextmanager
def connect(address: str) -> Iterator[tuple[Executor, int]]:
    """The executor of the scheduler at `address`, and the number of threads that its workers have.

    `address` may also be the .json file that `dask scheduler --scheduler-file` writes. The scheduler hands a
    lost worker's items to another worker.
    """
    with _client(address) as client:
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} had no worker within {FIRST_WORKER_SECONDS} seconds. "
                "Start one with `dask worker ADDRESS`."
            ) from None
        # Items are seeded already, so hashing their arguments to share results would be wasted work.
        executor = client.get_executor(pure=False)
        try:
            yield executor, max(1, sum(client.nthreads().values()))
        finally:
            executor.shutdown(wait=False)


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
    import json

    try:
        with open(path, encoding="utf-8") as file:
            return str(json.load(file)["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a file written by `dask scheduler --scheduler-file`.") from None
