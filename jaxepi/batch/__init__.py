"""Many independent problems at once: workers, devices, progress and compiled programs."""

from jaxepi.batch.fingerprint import fingerprint, fingerprint_with_text
from jaxepi.batch.groups import groups_by_length, lane_count
from jaxepi.batch.pool import Pool, map_chunks, workers
from jaxepi.batch.program import Program, current_device

__all__ = [
    "Pool",
    "Program",
    "current_device",
    "fingerprint",
    "fingerprint_with_text",
    "groups_by_length",
    "lane_count",
    "map_chunks",
    "workers",
]
