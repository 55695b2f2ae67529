"""The sheets of a workbook."""

import io
from dataclasses import replace
from datetime import date
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa

from jaxepi.errors import InputError, unknown_name
from jaxepi.tables import limits
from jaxepi.tables.cells.header import SAMPLE_ROWS, find_header
from jaxepi.tables.cells.sheet import Sheet, clean


def workbook_sheets(content: bytes, name: str, wanted: str | None, from_1904: bool) -> list[Sheet]:
    """`from_1904` is for serial numbers in cells that are not formatted as dates."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    sheets = []
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = [
            page.name for page in book.sheets_metadata if wanted or page.visible == SheetVisibleEnum.Visible
        ]
        for title in chosen(shown, wanted, "sheet"):
            sheets += _worksheet(
                book.get_sheet_by_name(title), name if len(shown) == 1 else f"{name} [{title}]"
            )
    except CalamineError as error:
        raise InputError(
            f"{name} is not a readable workbook ({error}). Save it again without a password, or as CSV."
        ) from None
    if not sheets:
        raise InputError(f"{name} is empty.")
    return [replace(sheet, serial_dates="1904") for sheet in sheets] if from_1904 else sheets


def _worksheet(page: Any, name: str) -> list[Sheet]:
    last_row, last_column = page.end or (0, 0)
    limits.check(last_row * last_column, limits.WORKBOOK_CELLS, name, "cells in a sheet", "Save it as CSV.")
    rows = [list(map(cell_text, row)) for row in page.to_python(skip_empty_area=False)]
    if (at := find_header(rows[:SAMPLE_ROWS])) is None:
        return []
    columns = [pa.chunked_array([cells[1:]], pa.string()) for cells in zip(*rows[at:], strict=True)]
    return [
        Sheet(name, list(map(clean, rows[at])), columns, np.arange(at + 2, len(rows) + 1, dtype=np.int32))
    ]


def cell_text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        # The exponent keeps a stored 1.234 from looking like a thousands separator.
        return (
            str(int(value)) if value.is_integer() else f"{value!r}{'e0' if value == round(value, 3) else ''}"
        )
    return "" if value is None else str(value)


def chosen(names: list[str], wanted: str | None, kind: str) -> list[str]:
    if wanted is None:
        return names
    found = [
        name
        for name in names
        if str(wanted).casefold() in (name.casefold(), PurePosixPath(name).name.casefold())
    ]
    if not found:
        raise unknown_name(kind, wanted, names)
    return found
