"""Tables in JSON: a list of records, however it is wrapped, a record on each line, or DHIS2's headers and
rows.
"""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from jaxepi.errors import InputError
from jaxepi.tables import limits
from jaxepi.tables.cells.sheet import Sheet, clean
from jaxepi.tables.cells.workbook import cell_text

_DEEPEST = 3


def is_json(content: bytes) -> bool:
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[{\[\]])', content))


def json_sheet(content: bytes, name: str) -> Sheet:
    try:
        try:
            whole = json.loads(content)  # Not orjson, which refuses the NaN that Python's programs write.
        except ValueError:
            whole = [json.loads(line) for line in content.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is JSON that is damaged or cut off ({error}). Download it again.") from None
    records = [_flat(record) for record in _dhis2(whole) or _longest_list(whole, _DEEPEST)]
    header = list(dict.fromkeys(key for record in records for key in record))
    if not header:
        raise InputError(f"{name} is JSON, not a table: it holds no list of records. Save the data as CSV.")
    limits.check(len(header) * len(records), limits.WORKBOOK_CELLS * 5, name, "cells", "Save it as CSV.")
    columns = [
        pa.chunked_array([[cell_text(record.get(key)) for record in records]], pa.string()) for key in header
    ]
    return Sheet(
        name, list(map(clean, header)), columns, np.arange(1, len(records) + 1, dtype=np.int32), "record"
    )


def _dhis2(whole: Any) -> list[dict[str, Any]]:
    """With names in place of the identifiers of places and indicators, where the file has them."""
    match whole:
        case {"headers": list(headers), "rows": list(rows)} if all(isinstance(row, list) for row in rows):
            header = [str(each.get("name") if isinstance(each, dict) else each) for each in headers]
        case _:
            return []
    items = whole.get("metaData", {}).get("items", {}) if isinstance(whole.get("metaData"), dict) else {}
    names = {key: item["name"] for key, item in items.items() if isinstance(item, dict) and "name" in item}
    return [
        {
            key: names.get(str(cell), cell) if key in ("dx", "ou") else cell
            for key, cell in zip(header, row, strict=False)
        }
        for row in rows
    ]


def _longest_list(value: Any, depth: int) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return value if all(isinstance(item, dict) for item in value) else []
    inner = value.values() if isinstance(value, dict) and depth else ()
    return max((_longest_list(item, depth - 1) for item in inner), key=len, default=[])


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """Map servers put a record's fields one level down."""
    inner = next(
        (record[key] for key in ("attributes", "properties", "fields") if isinstance(record.get(key), dict)),
        record,
    )
    return {key: value for key, value in inner.items() if not isinstance(value, dict | list)}
