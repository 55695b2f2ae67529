"""Opens whatever holds a table (archive, workbook, Parquet, text, DataFrame), judging by its content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxepi.errors import InputError
from jaxepi.tables import limits
from jaxepi.tables.cells.delimited import read_delimited
from jaxepi.tables.cells.records import is_json, json_sheet
from jaxepi.tables.cells.sheet import Sheet, clean
from jaxepi.tables.cells.workbook import cell_text, chosen, workbook_sheets
from jaxepi.tables.files.decoding import to_utf8
from jaxepi.tables.settings import Settings

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSIONS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_TABLE_SUFFIXES = {
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".xlsx",
    ".xls",
    ".ods",
    ".json",
    ".parquet",
    ".gz",
}
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
    RuntimeError,
)
_XLS_FROM_1904 = b"\x22\x00\x02\x00\x01\x00"  # The record Date1904, of two bytes, set to 1.
_DEEPEST = 3  # A workbook in a zip in a gzip. More is an archive that holds itself.


def open_sheets(content: bytes, name: str, settings: Settings, depth: int = 0) -> list[Sheet]:
    """One sheet, or all those of a workbook or an archive unless `settings` names one."""
    limits.check(depth, _DEEPEST, name, "archives inside each other", "Unpack it first.")
    try:
        for mark, unpack in _COMPRESSIONS.items():
            if content.startswith(mark):
                with unpack(io.BytesIO(content)) as stream:
                    return open_sheets(limits.read_all(stream, name), name, settings, depth + 1)
        if content.startswith(b"PK\x03\x04"):
            return _zip_sheets(content, name, settings, depth)
        if content.startswith(b"PAR1"):
            return [_parquet_sheet(content, name)]
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut off ({error}). Download or save it again.") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return workbook_sheets(content, name, settings.sheet, _XLS_FROM_1904 in content[:20_000])
    content, note = to_utf8(
        content, name, settings.fix("Name it with --encoding", "Save it as UTF-8"), settings.encoding
    )
    sheet = json_sheet(content, name) if is_json(content) else read_delimited(content, name)
    sheet.notes.extend(filter(None, [note]))
    return [sheet]


def _zip_sheets(content: bytes, name: str, settings: Settings, depth: int) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), name)
        if "xl/workbook.xml" in archive.namelist():
            return workbook_sheets(
                content,
                name,
                settings.sheet,
                bool(re.search(rb'date1904="(1|true)"', archive.read("xl/workbook.xml"))),
            )
        if "content.xml" in archive.namelist():
            return workbook_sheets(
                content, name, settings.sheet, b'"1904-01-01"' in archive.read("content.xml")[:50_000]
            )
        files = [file for file in archive.namelist() if not file.endswith("/") and "/." not in f"/{file}"]
        tables = [file for file in files if PurePosixPath(file).suffix.lower() in _TABLE_SUFFIXES]
        tables = [file for file in tables if not file.lower().endswith(".txt")] or tables or files[:1]
        if not tables:
            raise InputError(f"{name} has no table in it.")
        if len(files) > 1 and settings.sheet:
            tables, settings = (
                chosen(files, settings.sheet, "file in the archive"),
                replace(settings, sheet=None),
            )
        sheets, size = [], 0
        for file in tables:
            sheets += open_sheets(archive.read(file), f"{name} [{file}]", settings, depth + 1)
            size += sum(column.nbytes for column in sheets[-1].columns) // 2
            limits.check_bytes(size, name)  # Members may be compressed again inside.
        return sheets


def _parquet_sheet(content: bytes, name: str) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    groups = (file.metadata.row_group(at).total_byte_size for at in range(file.num_row_groups))
    limits.check_bytes(max(sum(groups), 4 * file.metadata.num_rows * file.metadata.num_columns), name)
    table = file.read()
    if b"period[" in (table.schema.metadata or {}).get(b"pandas", b""):
        return replace(frame_sheet(pd.read_parquet(io.BytesIO(content))), name=name)
    return _typed_sheet(name, table.column_names, table.columns, table.num_rows)


def with_index_as_columns(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """An index of dates or names is data; one of row numbers is not."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    unnamed = all(name is None for name in frame.index.names)
    if (unnamed and frame.index.dtype.kind in "iu") or set(frame.index.names) <= set(frame.columns):
        return frame.reset_index(drop=True)
    return frame.reset_index(allow_duplicates=True)


def frame_sheet(frame: pd.DataFrame | pd.Series) -> Sheet:
    frame = with_index_as_columns(frame)
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.strftime("%Y-%m") if column.dtype == "period[M]" else column.dt.end_time
        try:
            values = pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError):
            values = pa.array(
                column.astype(object).map(cell_text, na_action="ignore"), pa.string(), from_pandas=True
            )
        columns.append(values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values]))
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    header = [" ".join(map(cell_text, parts)) for parts in labels]
    return _typed_sheet("DataFrame", header, columns, len(frame))


def _typed_sheet(name: str, header: list[str], columns: list[pa.ChunkedArray], size: int) -> Sheet:
    def plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if pa.types.is_timestamp(values.type):  # The day is the one on the reporter's own clock.
            return (pc.local_timestamp(values) if values.type.tz else values).cast(pa.date32(), safe=False)
        if pa.types.is_floating(values.type):
            values = values.cast(pa.float64())
            return pc.if_else(pc.is_nan(values), None, values)
        if pa.types.is_nested(values.type) or "binary" in str(values.type) or "extension" in str(values.type):
            return pa.chunked_array([pa.nulls(size, pa.string())])
        return values

    return Sheet(
        name, list(map(clean, header)), list(map(plain, columns)), np.arange(1, size + 1, dtype=np.int32)
    )
