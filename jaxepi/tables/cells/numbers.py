"""Numbers, however their digits are grouped and their decimals marked."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.tables.cells.sheet import Sheet, clean, distinct
from jaxepi.tables.settings import Settings

_MISSING = re.compile(
    r"|na|n/a|n\.a\.?|<na>|nan|null|none|nd|nr|x|missing|suppressed|unknown|not (available|reported)"
    r"|[-\u2013\u2014]+"
    r"|\.+|\*+|[?:]|\\n|#n/a|#(div/0|value|ref|num|null)!|#name\?|<=? ?\d+",
    re.IGNORECASE,
)
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER_MARK[decimal]} ']"
    # The last is India's 1,23,456.
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


class Numbers(NamedTuple):
    """NaN where a cell is missing or `unreadable`."""

    values: NDArray[np.float64]
    unreadable: NDArray[np.bool_]

    def by_column(self, columns: int) -> "Numbers":
        return Numbers(self.values.reshape(columns, -1), self.unreadable.reshape(columns, -1))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def is_number(text: str) -> bool:
    return any(re.match(_pattern(mark), text) for mark in ".,")


def holds_numbers(sheet: Sheet, column: int) -> bool:
    """Whether at least half of a column's cells that have a value are numbers."""
    cells = [cell for cell in sheet.sample(column) if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= max(len(cells), 1)


def read_numbers(sheet: Sheet, columns: Sequence[int], settings: Settings, *, whole: bool = True) -> Numbers:
    """The columns one after another. `whole` marks counts, which settles most doubts about 1,234."""
    stored = [sheet.columns[column] for column in columns]
    if all(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) for cells in stored):
        values = np.concatenate([cells.to_numpy() for cells in stored], dtype=float)
        return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    chunks = [chunk for cells in stored for chunk in cells.cast(pa.string()).chunks]
    codes, entries = distinct(pa.chunked_array(chunks, pa.string()))
    values, unreadable = np.full(len(entries), np.nan), np.zeros(len(entries), dtype=bool)
    digits = pc.ascii_is_decimal(entries)
    values[_mask(digits)] = entries.filter(digits).cast(pa.float64()).to_numpy()

    others = np.flatnonzero(~_mask(digits))
    texts = pa.array([_tidy(text) for text in entries.take(others).to_pylist()], pa.string())
    fits = {mark: _mask(pc.match_substring_regex(texts, _pattern(mark))) for mark in ".,"}
    mark = {"point": ".", "comma": ",", None: None}[settings.decimal] or _decimal_mark(
        sheet, texts, fits, whole, len(entries)
    )
    if mark is None:
        entry = others[np.argmax(_in_doubt(texts))]
        column, row = divmod(int(np.argmax(codes == entry)), len(sheet))
        text = entries[int(entry)].as_py().strip()
        raise InputError(
            f"{sheet.at(row)}: '{text}' in '{sheet.header[columns[column]]}' could be "
            f"{re.sub('[.,]', '', text)} or a decimal. "
            + settings.fix(
                "Say --decimal point or --decimal comma.",
                "Save it as comma-separated text with decimal points and no thousands separators.",
            )
        )
    bare = pc.replace_substring_regex(texts.filter(pa.array(fits[mark])), f"[{_OTHER_MARK[mark]} '+]", "")
    values[others[fits[mark]]] = pc.replace_substring(bare, ",", ".").cast(pa.float64()).to_numpy()
    unreadable[others[~fits[mark]]] = [
        not is_missing(t) for t in texts.filter(pa.array(~fits[mark])).to_pylist()
    ]
    unreadable |= np.isinf(values)
    values[unreadable] = np.nan
    return Numbers(values[codes], unreadable[codes])


def refuse_unreadable(sheet: Sheet, columns: Sequence[int], unreadable: NDArray[np.bool_]) -> None:
    if unreadable.any():
        column, row = divmod(int(np.argmax(unreadable)), len(sheet))
        raise InputError(
            f"{sheet.at(row)}: '{sheet.cell(row, columns[column])}' in '{sheet.header[columns[column]]}' is "
            "not a number. Correct it, or leave the cell empty if the value is missing."
        )


def _mask(flags: pa.Array) -> NDArray[np.bool_]:
    return flags.to_numpy(zero_copy_only=False)


def _tidy(text: str) -> str:
    if not text.isascii():
        # Full-width digits become plain ones, but a footnote's raised digit must not.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("\u2212", "-").replace("\u2019", "'")
    return clean(text)


def _in_doubt(texts: pa.Array) -> NDArray[np.bool_]:
    return _mask(pc.match_substring_regex(texts, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"))


def _decimal_mark(
    sheet: Sheet, texts: pa.Array, fits: dict[str, NDArray[np.bool_]], whole: bool, entries: int
) -> str | None:
    """The mark that the column's own cells show, else the table's, else custom; None if it stays in doubt."""
    points, commas = (int((fits[mark] & ~fits[_OTHER_MARK[mark]]).sum()) for mark in ".,")
    doubtful = texts.filter(pa.array(_in_doubt(texts))).to_pylist()
    if points or commas:
        mark = "." if points >= commas else ","
        # One mistyped 12,34 must not turn a column of thousands into decimals.
        outvoted = sum(text[-4] == mark for text in doubtful) > 2 * max(points, commas)
        return None if whole and outvoted else mark
    if not doubtful:
        return "."
    seen = doubtful[0][-4]
    if any(text[-4] != seen for text in doubtful):
        return None
    # Whoever writes 5 and not 5.000 would write 1.2 and not 1.200, unless that is twelve hundred.
    if whole and entries > len(texts) and any(text.endswith("0") for text in doubtful):
        return _OTHER_MARK[seen]
    if whole and seen != sheet.usual_decimal:
        return sheet.usual_decimal
    cells = [cell for column in range(min(len(sheet.header), 50)) for cell in sheet.sample(column)]
    shown = {
        m
        for m in ".,"
        for cell in cells
        if re.match(_pattern(m), cell) and not re.match(_pattern(_OTHER_MARK[m]), cell)
    }
    if len(shown) == 1:
        return shown.pop()
    return None if whole or (seen, sheet.usual_decimal) == (".", ",") else sheet.usual_decimal
