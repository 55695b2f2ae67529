"""Dates in any common spelling, as days since 1970. Day and month are told apart a column at a time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from epiweeks import Week
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.tables.cells.vocabulary import fold, names_weeks
from jaxepi.tables.settings import Settings

# Days since 1899 as spreadsheets count them, or Unix time in seconds or milliseconds.
SERIAL = r"([1-7]\d{4})(?:[.,]\d+(?:e0)?)?|(1\d{9})(?:\d{3})?"
NO_DAY = np.iinfo(np.int32).min
TIME_OF_DAY = r"(?i)(,? +|T|:)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)? ?(Z|[A-Z]{3,4})? ?([-+]\d\d:?(\d\d)?)?$"

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal() - _EPOCH
# R and SQL put X or _ before a column name that starts with a digit.
_YEAR_FIRST = re.compile(
    r"[X_]?(\d{4})(?:[-/._\u5e74\ub144] ?(\d\d?)[-/._\u6708\uc6d4] ?(\d\d?)[.\u65e5\uc77c]?"
    r"|(\d\d)(\d\d)(?:\.0)?)"
)
_YEAR_LAST = re.compile(r"([X_]?)(\d\d?)([-/._]) ?(\d\d?)\3 ?(\d\d|\d{4})\.?")
_YEAR_WEEK = re.compile(r"(\d{4})[-_/ ]?(w|wk|week|kw|s)?[- ]?(\d\d?)(?:\.0)?", re.IGNORECASE)
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)(?:[-/_]|[-_ ]?M|)(0[1-9]|1[0-2])(?:\.0)?")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d|\d{8})/(\d{4}-\d\d-\d\d|\d{8})|(.{6,20}?\d) (?:-|\u2013|to) (.{6,20})")
_MAC_DAYS = 1462  # By which the serial numbers of a workbook that counts from 1904 are smaller.
_MONTHS = (
    "january janvier januar enero gennaio janeiro",
    "february fevrier februar febrero febbraio fevereiro",
    "march mars marz marzo marco",
    "april avril abril aprile",
    "may mai mayo maggio maio",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro desember",
)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Days(NamedTuple):
    """`NO_DAY` where the text is no date."""

    days: NDArray[np.int32]
    weekly: bool = False
    note: str | None = None
    monthly: bool = False


def day_text(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def day_number(year: int, month: int, day: int) -> int:
    """Years of two digits are read as POSIX reads them."""
    try:
        return date(year + (0 if year > 99 else 2000 if year < 69 else 1900), month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return NO_DAY


def has_date_form(text: str) -> bool:
    """Whether the text is a date by its look alone; a spreadsheet's serial number is not."""
    text = re.sub(TIME_OF_DAY, "", text)
    if first := _YEAR_FIRST.fullmatch(text):
        return bool(first[2]) or (text[:2] in ("19", "20") and _plain_day(text) != NO_DAY)
    if ends := _ends(text):
        return all(map(has_date_form, ends))
    if month_end(text) != NO_DAY and not text.replace(".", "").isdigit():
        return True
    week = _YEAR_WEEK.fullmatch(text)
    return bool(_YEAR_LAST.fullmatch(text) or (week and week[2])) or _worded_day(text) != NO_DAY


def _ends(text: str) -> list[str]:
    """The first and last day of a range."""
    return [end for end in found.groups() if end] if (found := _RANGE.fullmatch(text)) else []


def month_end(text: str) -> int:
    """The last day of 2024-01, 202401 or Jan 2024."""
    if numbered := _YEAR_MONTH.fullmatch(text):
        year, month = int(numbered[1]), int(numbered[2])
    elif (worded := re.fullmatch(r"([a-z]{3,9}) (\d{4})|(\d{4}) ([a-z]{3,9})", fold(text))) and (
        found := _month(worded[1] or worded[4])
    ):
        year, month = int(worded[2] or worded[3]), found
    else:
        return NO_DAY
    return day_number(year + month // 12, month % 12 + 1, 1) - 1


def _read_ranges(ranges: list[list[str]], where: str, column: str, settings: Settings) -> Days:
    texts = [end for ends in ranges for end in ends or ("", "")]
    first, last = read_days(texts, where, column, settings).days.reshape(-1, 2).T
    lengths = (last - first + 1)[(first != NO_DAY) & (last != NO_DAY)]
    days = np.where(first == NO_DAY, first, last)
    return Days(
        days,
        bool((lengths == 7).all()),
        "Each range of dates is dated by its last day.",
        bool(((lengths >= 28) & (lengths <= 31)).all()),
    )


def read_days(texts: Sequence[str], where: str, column: str, settings: Settings) -> Days:
    """`texts` are the distinct cells of `column`."""
    texts = [re.sub(TIME_OF_DAY, "", text) for text in texts]
    if 2 * sum(map(bool, ranges := [_ends(text) for text in texts])) > sum(map(bool, texts)):
        return _read_ranges(ranges, where, column, settings)
    numbered = [_YEAR_WEEK.fullmatch(text) for text in texts]
    of_weeks = settings.weeks is not None or names_weeks(column)
    months = np.array([month_end(text) for text in texts], dtype=np.int32)
    if not of_weeks and 2 * (months != NO_DAY).sum() > sum(map(bool, texts)):
        # Weeks are written in the same way, but go past 12.
        if not any(week and month == NO_DAY for week, month in zip(numbered, months, strict=True)):
            return Days(
                months,
                note="Dates are months, each dated by its last day (--week-system reads them as weeks).",
                monthly=True,
            )
        of_weeks = True
    found = {
        at: week
        for at, week in enumerate(numbered)
        if week and (week[2] or (of_weeks and len(texts[at]) > 5))
    }
    if found and len(found) >= sum(map(has_date_form, texts)) / 2:
        pairs = [(int(found[at][1]), int(found[at][3])) if at in found else None for at in range(len(texts))]
        return read_weeks(pairs, column, settings.weeks)
    days = np.array([_plain_day(text) for text in texts], dtype=np.int32)
    if settings.serial_dates == "1904":
        days += _MAC_DAYS * np.array(
            [bool((serial := re.fullmatch(SERIAL, text)) and serial[1]) for text in texts], dtype=np.int32
        )
    unordered = {at: parts for at, text in enumerate(texts) if (parts := _YEAR_LAST.fullmatch(text))}
    if not unordered:
        return Days(days)
    readings = {}
    for name in _ORDER_NAMES:
        readings[name] = days.copy()
        for at, parts in unordered.items():
            value = dict(zip(name, (int(parts[2]), int(parts[4]), int(parts[5])), strict=True))
            readings[name][at] = day_number(value["y"], value["m"], value["d"])
    first, parts = next(iter(unordered.items()))
    order = settings.date_order or _settled_order(readings, dotted=parts[3] == "." and not parts[1])
    if order is None:
        at = next((at for at in unordered if readings["dmy"][at] != readings["mdy"][at]), first)
        raise InputError(
            f"{where}: '{texts[at]}' could be {day_text(readings['dmy'][at])} or "
            f"{day_text(readings['mdy'][at])}, and the spacing of the dates does not tell. "
            + settings.fix("Say --date-order dmy or --date-order mdy.", "Write them as 2020-03-31.")
        )
    converted = days[days != NO_DAY]
    swappable = len(converted) > 1 and all(int(day_text(day)[-2:]) <= 12 for day in converted)
    if swappable and not _is_regular(readings[order]):
        raise InputError(
            f"{where}: dates are written in two ways ('{texts[first]}' and {day_text(converted[0])}), as "
            "when a spreadsheet has swapped day and month in those it could. Import the original's dates as "
            "text."
        )
    example = f"'{texts[first]}' is {day_text(readings[order][first])}"
    return Days(readings[order], note=f"Dates are read {_ORDER_NAMES[order]}: {example}.")


def one_day(value: object, option: str) -> int:
    """The date given to an option. No column is there to settle day against month, so it must be clear."""
    text = str(value).strip()
    with suppress(InputError):
        if has_date_form(text) and (day := read_days([text], "", "", Settings()).days[0]) != NO_DAY:
            return int(day)
    raise InputError(f"{option} '{text}' is not a clear date. Write it as 2020-08-03.")


def _settled_order(readings: dict[str, NDArray[np.int32]], dotted: bool) -> str | None:
    valid = {name: int((days != NO_DAY).sum()) for name, days in readings.items()}
    best = [name for name in readings if valid[name] == max(valid.values())]
    regular = [name for name in best if _is_regular(readings[name])]
    if len(regular) == 1:
        return regular[0]
    usual = [name for name in regular or best if name != "ymd"] or [
        max(("dmy", "mdy"), key=valid.__getitem__)
    ]
    if len(usual) == 1 or dotted or np.array_equal(readings["dmy"], readings["mdy"]):
        return usual[0]
    return None


def _is_regular(days: NDArray[np.int32]) -> bool:
    """Daily or weekly, with at most half of the steps skipped."""
    gaps = np.diff(np.unique(days[days != NO_DAY]))
    return len(gaps) > 0 and bool(gaps.mean() <= (2 if (gaps % 7).any() else 14))


def _plain_day(text: str) -> int:
    """Any spelling that can mean only one day."""
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in parts.groups() if part)
        return day_number(year, month, day) if year > 99 else NO_DAY
    if serial := re.fullmatch(SERIAL, text):
        return _SPREADSHEET_EPOCH + int(serial[1]) if serial[1] else int(serial[2]) // 86400
    return _worded_day(text)


def _worded_day(text: str) -> int:
    numbers = re.findall(r"\d+", text)
    if len(numbers) != 2 or len(text) > 40:
        return NO_DAY
    months = [month for word in re.findall(r"[a-z]{3,}", fold(text)) if (month := _month(word))]
    if len(months) != 1:
        return NO_DAY
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return day_number(int(year), months[0], int(day)) if len(year) in (2, 4) else NO_DAY


@cache
def _month(word: str) -> int | None:
    found = [
        at + 1 for at, names in enumerate(_MONTHS) if any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def read_weeks(pairs: Sequence[tuple[int, int] | None], column: str, system: str | None) -> Days:
    """The last day of each (year, week). The calendars differ in weekday and in which years have 53."""
    known = {pair for pair in pairs if pair}

    def misfits(calendar: str) -> int:
        impossible = sum(_week_end(*pair, calendar) == NO_DAY for pair in known)
        crossings = [year for year, week in known if week == 52 and (year + 1, 1) in known]
        skipped = sum(
            (year, 53) not in known and _week_end(year, 53, calendar) != NO_DAY for year in crossings
        )
        return impossible + skipped

    named = "mmwr" if re.search(r"mmwr|epi|cdc|ilitotal|\bse\b|semana", column, re.IGNORECASE) else "iso"
    chosen = system or min(("iso", "mmwr"), key=lambda calendar: (misfits(calendar), calendar != named))
    days = np.array([_week_end(*pair, chosen) if pair else NO_DAY for pair in pairs], dtype=np.int32)
    weekday, other = ("Saturday", "iso") if chosen == "mmwr" else ("Sunday", "mmwr")
    assumed = system is None and misfits("iso") == misfits("mmwr")
    doubt = (
        f" The file does not show which calendar it uses: --week-system {other} takes the other."
        if assumed
        else ""
    )
    return Days(days, True, f"Weeks are {chosen.upper()} weeks, dated by their last day, a {weekday}.{doubt}")


def read_week_numbers(numbers: Sequence[int | None], column: str, settings: Settings) -> Days:
    """From week 1 on `day_one`, or in `year`. There a season that starts past week 1 runs on into the next
    year.
    """
    if settings.day_one is not None:
        first = one_day(settings.day_one, "--day-one")
        return Days(
            np.array([NO_DAY if week is None else first + 7 * week - 1 for week in numbers], np.int32), True
        )
    assert settings.year is not None
    known = [week for week in numbers if week is not None]
    is_season = any(before - after > 40 for before, after in pairwise(known)) and known[0] > known[-1]
    pairs = [
        None if week is None else (settings.year + (is_season and week < known[0]), week) for week in numbers
    ]
    return read_weeks(pairs, column, settings.weeks)


def _week_end(year: int, week: int, calendar: str) -> int:
    try:
        end = Week(year, week, "cdc" if calendar == "mmwr" else "iso").enddate()
    except (ValueError, OverflowError):
        return NO_DAY
    return end.toordinal() - _EPOCH if year >= 1000 else NO_DAY
