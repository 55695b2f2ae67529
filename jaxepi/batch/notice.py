"""Says on standard error what a long wait is for."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

_PATIENCE, _REPEAT = 2.0, 10.0  # Seconds.


class Notice:
    """Silent for two seconds. Then a line for each new stage, and a reminder now and then."""

    def __init__(self, wanted: bool) -> None:
        self._stage: tuple[str, Callable[[], str] | None] = "", None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True) if wanted else None

    def doing(self, what: str, detail: Callable[[], str] | None = None) -> None:
        self._stage = what, detail

    def __enter__(self) -> "Notice":
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()

    def _watch(self) -> None:
        began, said, said_at = time.monotonic(), None, 0.0
        while not self._ended.wait(_PATIENCE):
            (what, detail), waited = self._stage, time.monotonic() - began
            if what != said or waited - said_at >= _REPEAT:
                said, said_at = what, waited
                print(
                    f"jaxepi, {waited:.0f} s: {what}{f' ({detail()})' if detail else ''}.",
                    file=sys.stderr,
                    flush=True,
                )
