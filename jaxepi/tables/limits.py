"""Sizes far above real use. Past one, the input is more likely a mistake than data."""

from typing import Any

from jaxepi.errors import InputError

UNPACKED_BYTES = 1_000_000_000
WORKBOOK_CELLS = 10_000_000
COLUMNS = 25_000
PLACES = 100_000
DAYS = 20_000
PLACE_DAYS = 50_000_000


def check(size: int, limit: int, subject: str, unit: str, fix: str) -> None:
    if size > limit:
        raise InputError(f"{subject} is past the limit of {limit:,} {unit}. {fix}")


def check_bytes(size: int, name: str) -> None:
    check(size, UNPACKED_BYTES, name, "bytes unpacked", "Keep only the columns and places that you need.")


def read_all(stream: Any, name: str) -> bytes:
    """Everything in a stream, stopping as soon as that is too much."""
    blocks, size = [], 0
    while block := stream.read(1 << 24):
        size += len(block)
        check_bytes(size, name)
        blocks.append(block.encode() if isinstance(block, str) else block)
    return b"".join(blocks)
