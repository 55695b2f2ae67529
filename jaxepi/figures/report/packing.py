"""Long tables as compact text for the page; assets/series.js reads them back.

A column is rounded to whole steps and differenced, which leaves small numbers. Their bytes are stored
plane by plane (all lowest bytes, then all second bytes), so that gzip meets long runs of zeros.
"""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LARGEST_LEVEL = 2.0**50  # differences and their codes stay exact in JavaScript's doubles
_GZIP = 16 + zlib.MAX_WBITS


@dataclass(frozen=True)
class Column:
    """Values kept to the nearest 1/`per_unit`. With `log` they are logarithms, which the page undoes."""

    values: NDArray[Any]
    per_unit: int = 1
    log: bool = False


def pack_column(column: Column) -> dict[str, Any]:
    """Code 0 is a missing value; odd codes are rises (or no change) and even codes are falls."""
    present = np.isfinite(column.values)
    limit = _LARGEST_LEVEL / column.per_unit
    levels = np.rint(np.clip(column.values[present], -limit, limit) * column.per_unit).astype(np.int64)
    changes = np.diff(levels, prepend=0)
    codes = np.zeros(len(present), dtype="<i8")
    codes[present] = ((changes << 1) ^ (changes >> 63)) + 1
    width = max(1, (int(codes.max(initial=0)).bit_length() + 7) // 8)
    planes = codes.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()
    # Noisy differences have no repeats worth searching for, and run-length coding is much faster.
    compressor = zlib.compressobj(wbits=_GZIP, strategy=zlib.Z_RLE)
    data = base64.b64encode(compressor.compress(planes) + compressor.flush()).decode()
    return {"data": data, "width": width, "per_unit": column.per_unit, "log": column.log}


def pack_series(
    place: NDArray[np.int64], day: NDArray[np.int64], columns: dict[str, Column], *, places: int
) -> dict[str, Any]:
    """Rows sorted by place and day, and where each place's rows start. Rows of place -1 are left out."""
    order: Any = slice(None)
    if (place < 0).any() or (np.diff((place << 32) + day) < 0).any():
        order = np.lexsort((day, place))[np.count_nonzero(place < 0) :]
    return {
        "offsets": np.searchsorted(place[order], np.arange(places + 1)).tolist(),
        "columns": {
            name: pack_column(Column(column.values[order], column.per_unit, column.log))
            for name, column in {"day": Column(day), **columns}.items()
        },
    }
