"""One invented table, saved in every form, must be read as the numbers that went in."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import jaxepi
from jaxepi.analyses.shared.result import result_of

PLACES = pd.DataFrame(
    {
        "county": ["Doña Añil", "NA", "Rush, Upper", "Rush, Upper"],
        "state": ["Eastland", "Eastland", "Eastland", "Westland"],
        "fips": ["01001", "01003", "", "53061"],
    }
)
DATES = pd.date_range("2020-02-20", periods=30)
NEW_CASES = np.random.default_rng(1).poisson([[400], [3], [40], [90]], (4, 30)) + 1
NEW_DEATHS = np.random.default_rng(2).poisson([[9], [0.1], [1], [2]], (4, 30))


def long_table(cases=None, deaths=None, places=PLACES, dates=DATES):
    table = places.loc[places.index.repeat(len(dates))].reset_index(drop=True)
    table.insert(0, "date", np.tile(dates, len(places)))
    table["cases"] = (NEW_CASES.cumsum(axis=1) if cases is None else cases).ravel()
    table["deaths"] = (NEW_DEATHS.cumsum(axis=1) if deaths is None else deaths).ravel()
    return table


def wide_table(new, spelling="{0.month}/{0.day}/{0:%y}"):
    return PLACES.join(pd.DataFrame(new.cumsum(axis=1), columns=[spelling.format(day) for day in DATES]))


def text(table=None, **options):
    return (long_table() if table is None else table).to_csv(index=False, lineterminator="\n", **options)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(list(row))
    book.save(buffer)
    return buffer.getvalue()


def cells(table):
    return [list(table.columns), *table.itertuples(index=False)]


def grouped(separator):
    table = long_table()
    return table.assign(cases=[f"{n:,}".replace(",", separator) for n in table["cases"]])


def tidy():
    return long_table().melt(["date", *PLACES], var_name="indicator", value_name="value")


def numeric_fips():
    return long_table().assign(fips=lambda table: pd.to_numeric(table["fips"]))


FORMS = {
    "plain": text,
    "tabs": lambda: text(sep="\t"),
    "bars": lambda: text(sep="|"),
    "spaces": lambda: text(sep=" ", quoting=1),
    "padded fields": lambda: text(quoting=2).replace('",', '", '),
    "sep line": lambda: "sep=;\n" + text(sep=";"),
    "windows line ends": lambda: text().replace("\n", "\r\n"),
    "old mac line ends": lambda: text().replace("\n", "\r"),
    "byte-order mark": lambda: text().encode("utf-8-sig"),
    "utf-16": lambda: text(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda: text().encode("utf-16-le"),
    "latin-1": lambda: text().encode("latin-1"),
    "split accents on some rows": lambda: text().replace("ñ", unicodedata.normalize("NFD", "ñ"), 7),
    "title": lambda: "Reported cases, by county\nExported:,2020-04-01\n\n" + text(),
    "group headings": lambda: ",Place,Place,Place,Counts,Counts\n" + text(),
    "units": lambda: text().replace("\n", "\n,,,,(people),(people)\n", 1),
    "blank rows": lambda: text().replace("\n2020-03-01", "\n\n,,,,,\n  \n2020-03-01"),
    "total row": lambda: text() + "Total,,,,99999,999\n",
    "footnotes": lambda: text() + "\nSource: invented, for a test\n* provisional\n",
    "header repeated": lambda: text(long_table()[:50]) + text(long_table()[50:]),
    "trailing separators": lambda: text().replace("\n", ",\n"),
    "capitals": lambda: text(long_table().rename(columns=str.upper)),
    "row numbers": lambda: long_table().to_csv(),
    "unnamed row numbers": lambda: long_table().to_csv(index_label=False),
    "id column": lambda: long_table().to_csv(index_label="id"),
    "shuffled": lambda: text(long_table().sample(frac=1, random_state=0)),
    "fips as numbers": lambda: text(numeric_fips()),
    "thousands commas": lambda: text(grouped(",")),
    "thousands points": lambda: text(grouped("."), sep=";"),
    "thousands spaces": lambda: text(grouped("\u202f"), sep=";"),
    "decimal commas": lambda: text(long_table().astype({"cases": float}), sep=";", decimal=","),
    "day first": lambda: text(date_format="%d/%m/%Y"),
    "month first": lambda: text(date_format="%m/%d/%y"),
    "two-digit year first": lambda: text(date_format="%y-%m-%d"),
    "compact dates": lambda: text(date_format="%Y%m%d"),
    "month names": lambda: text(date_format="%a, %B %d, %Y"),
    "short month names": lambda: text(date_format="%d-%b-%y"),
    "timestamps": lambda: text(date_format="%Y-%m-%dT23:30:00-05:00"),
    "twelve-hour clock": lambda: text(date_format="%m/%d/%Y 12:00:00 AM"),
    "serial dates": lambda: text(long_table().assign(date=np.tile(np.arange(43881, 43911), 4))),
    "year, month and day": lambda: text(
        long_table()
        .assign(year=2020, month=lambda t: t["date"].dt.month, day=lambda t: t["date"].dt.day)
        .drop(columns="date")
    ),
    "new counts, newest first": lambda: text(
        long_table(NEW_CASES, NEW_DEATHS)[::-1], sep=";", date_format="%d.%m.%Y"
    ).encode("latin-1"),
    "new and total": lambda: text(
        long_table()
        .rename(columns={"cases": "totalCases", "deaths": "Cumulative deaths"})
        .assign(new_cases=NEW_CASES.ravel(), new_cases_per_million=0.5, probable_deaths=7)
    ),
    "a row a measure": lambda: text(tidy()),
    "gzip": lambda: gzip.compress(text().encode()),
    "bzip2": lambda: bz2.compress(text().encode()),
    "xz": lambda: lzma.compress(text().encode()),
    "zip": lambda: zipped(counts_csv=text(), README_txt="Invented."),
    "zip of two wide files": lambda: zipped(
        deaths_csv=text(wide_table(NEW_DEATHS)), confirmed_csv=text(wide_table(NEW_CASES))
    ),
    "parquet": lambda: long_table().astype({"state": "category"}).to_parquet(),
    "xlsx": lambda: workbook(
        Notes=[["Invented counts"], ["Updated", "2020-04-01"]],
        Data=[["Counts by county"], [], *cells(long_table())],
    ),
    "xlsx, a sheet a stream": lambda: workbook(
        Deaths=[[*PLACES, *DATES], *cells(wide_table(NEW_DEATHS))[1:]],
        Cases=[[*PLACES, *range(43881, 43911)], *cells(wide_table(NEW_CASES))[1:]],
    ),
}


def assert_is_the_table(counts):
    pd.testing.assert_frame_equal(counts.places.rename(columns=str.lower), PLACES)
    assert list(counts.dates) == list(DATES)
    for stream, new in ((counts.cases, NEW_CASES), (counts.deaths, NEW_DEATHS)):
        np.testing.assert_array_equal(stream.new, new)
        np.testing.assert_array_equal(stream.total, new.cumsum(axis=1))
        assert (stream.span == 1).all()


@pytest.mark.parametrize("form", FORMS)
def test_file(form, tmp_path):
    content = FORMS[form]()
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_is_the_table(jaxepi.read(tmp_path / "file"))


@pytest.mark.parametrize(
    "frame",
    [
        long_table(),
        numeric_fips(),
        long_table().set_index(["date", "county"]),
        long_table().astype(str),
        long_table().convert_dtypes(),
        long_table().astype({"county": "category", "cases": object}),
        long_table().assign(date=lambda table: table["date"].dt.tz_localize("Asia/Tokyo")),
        long_table().assign(date=lambda table: table["date"].dt.to_period("D")),
        long_table().assign(date=lambda table: table["date"].dt.date),
    ],
)
def test_data_frame(frame):
    assert_is_the_table(jaxepi.read(frame))


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(text().encode()))))
    assert_is_the_table(jaxepi.read("-"))


@pytest.mark.parametrize("spelling", ["{0:%Y-%m-%d}", "{0:%d.%m.%Y}", "X{0.month}.{0.day}.{0:%y}"])
def test_two_wide_tables_that_do_not_say_what_they_hold(spelling):
    counts = jaxepi.read([wide_table(NEW_DEATHS, spelling), wide_table(NEW_CASES, spelling)[::-1]])
    assert_is_the_table(counts)
    assert "taken as deaths" in counts.summary


def test_files_split_by_date_or_by_stream():
    table = long_table(NEW_CASES, NEW_DEATHS)
    early = table["date"] < "2020-03-05"
    assert_is_the_table(jaxepi.read([table[~early], table[early]]))
    assert_is_the_table(jaxepi.read([table.drop(columns="deaths"), table.drop(columns="cases")]))


def test_groups_are_summed_on_request():
    young = long_table(NEW_CASES // 3, NEW_DEATHS * 0).assign(age="0-39")
    old = long_table(NEW_CASES - NEW_CASES // 3, NEW_DEATHS).assign(age="40+")
    assert_is_the_table(jaxepi.read(pd.concat([young, old]), sum=True))
    assert_is_the_table(jaxepi.read([young, old], sum=True))


def test_line_lists_are_counted_on_request():
    table = long_table(NEW_CASES, NEW_DEATHS)
    cases, deaths = (table.loc[table.index.repeat(table[s]), ["date", *PLACES]] for s in ("cases", "deaths"))
    cases = cases.assign(case_no=range(1, len(cases) + 1), age=40, died="no")
    assert_is_the_table(jaxepi.read([cases, deaths], sum=True, holds=["cases", "deaths"]))


def test_what_read_writes_is_read_the_same(tmp_path):
    tidied = jaxepi.read(long_table()).to_frame()
    result_of("read", {"counts": tidied}, options={}).save(tmp_path)
    assert_is_the_table(jaxepi.read(tmp_path / "counts.csv"))


_NAMES = st.text("abcdéñøß ,;'\"=@$<&.-", min_size=1, max_size=8).map(lambda name: f"Q{name}q")


@given(
    names=st.lists(_NAMES, min_size=1, max_size=4, unique_by=str.casefold),
    start=st.dates(pd.Timestamp("1990-01-01").date(), pd.Timestamp("2040-01-01").date()),
    days=st.integers(3, 25),
    seed=st.integers(0, 1000),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    spelling=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d %b %Y"]),
    kind=st.sampled_from(["new", "total"]),
)
def test_any_table_with_holes_comes_back(names, start, days, seed, separator, encoding, spelling, kind):
    random = np.random.default_rng(seed)
    dates = pd.date_range(start, periods=days)
    values = random.integers(0, 5000, (len(names), days)).astype(float)
    values = values.cumsum(axis=1) if kind == "total" else values
    values[:, 2:-1][random.random((len(names), days - 3)) < 0.2] = np.nan
    table = long_table(values, values, pd.DataFrame({"place": names}), dates).drop(columns="deaths")
    table = table.rename(columns={"cases": f"{kind}_cases"}).sample(frac=1, random_state=seed)

    counts = jaxepi.read(io.BytesIO(text(table, sep=separator, date_format=spelling).encode(encoding)))

    rows = [counts.labels.index(name) for name in names]
    assert list(counts.dates) == list(dates)
    np.testing.assert_array_equal(getattr(counts.cases, kind)[rows], values)
    np.testing.assert_array_equal(np.nansum(counts.cases.new, axis=1), counts.cases.total[:, -1])
    np.testing.assert_array_equal(counts.cases.span[rows] > 0, ~np.isnan(values))


@given(st.sampled_from(["plain", "title", "gzip", "zip", "parquet", "xlsx", "utf-16"]), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(form, data):
    content = FORMS[form]()
    content = content.encode() if isinstance(content, str) else content
    # An archive's size varies with the time in it.
    at = data.draw(st.integers(0, 1000)) * len(content) // 1000
    damaged = (
        content[:at] + data.draw(st.binary(max_size=3)) + content[at + data.draw(st.integers(0, 9000)) :]
    )
    try:
        counts = jaxepi.read(io.BytesIO(damaged))
    except jaxepi.InputError as error:
        assert "stream" in str(error) or "--" in str(error) or "mistyped" in str(error)
    else:
        assert len(counts.labels) == len(counts.places) > 0
