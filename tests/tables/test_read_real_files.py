"""Publishers' own files, against a plain reading of each by other means."""

import csv
import gzip
import re
from collections import defaultdict
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import jaxepi


def rows_of(path, encoding="utf-8-sig", delimiter=","):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding=encoding, newline="") as file:
        yield from csv.DictReader(file, delimiter=delimiter)


def assert_cells(counts, values, key_columns, cells):
    """`cells` yields (place key, ISO date, text) for every value that the grid should have, and no other."""
    row_of = {
        key: row for row, key in enumerate(counts.places[key_columns].itertuples(index=False, name=None))
    }
    day_of = {str(day.date()): at for at, day in enumerate(counts.dates)}
    expected = np.full(values.shape, np.nan)
    for key, day, text in cells:
        if text:
            expected[row_of[key], day_of[day]] = float(text)
    assert len(row_of) == len(values)
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(("file", "through"), [("2020-08-04", "2020-08-03"), ("2021-05-12", "2021-05-12")])
def test_new_york_times(shared_data, file, through):
    path = shared_data / f"nyt/us-counties-{file}.csv.gz"
    counts = jaxepi.read(path, through=through)
    keys = ["county", "state", "fips"]
    table = pd.read_csv(path, dtype=dict.fromkeys(keys, str), keep_default_na=False, na_values={"deaths": ""})
    table = table[(table["county"] != "Unknown") & (table["date"] <= through)]
    expected = table.pivot(index=keys, columns="date", values=["cases", "deaths"])
    assert len(expected) == len(counts.places)
    for name, stream in counts.streams.items():
        np.testing.assert_array_equal(
            stream.total, expected[name].loc[pd.MultiIndex.from_frame(counts.places)]
        )
    assert through != "2020-08-03" or len(counts.labels) == 3192


def wide_cells(path, keys, not_places):
    days = {}
    for row in rows_of(path):
        days = days or {
            name: str(datetime.strptime(name, "%m/%d/%y").date()) for name in row if name[0].isdigit()
        }
        if not re.search(not_places, row[keys[0]]):
            yield from ((tuple(row[key] for key in keys), day, row[name]) for name, day in days.items())


@pytest.mark.parametrize(
    ("ending", "keys"),
    [
        ("US-2020-08-04", ["Admin2", "Province_State"]),
        ("global-2023-02-23", ["Province/State", "Country/Region"]),
    ],
)
def test_johns_hopkins(shared_data, ending, keys):
    paths = [
        shared_data / f"jhu/time_series_covid19_{name}_{ending}.csv.gz" for name in ("confirmed", "deaths")
    ]
    counts = jaxepi.read(paths[::-1])
    for stream, path in zip((counts.cases, counts.deaths), paths, strict=True):
        assert_cells(counts, stream.total, keys, wide_cells(path, keys, "^(Unassigned|Out of|Unknown)"))
    if "FIPS" in counts.places:
        assert set(counts.places["FIPS"].str.len()) == {0, 5}


def test_usafacts(shared_data):
    path, keys = shared_data / "as-saved/usafacts.csv", ["County Name", "State"]
    counts = jaxepi.read(path)
    assert_cells(counts, counts.cases.total, keys, wide_cells(path, keys, "Unallocated"))
    assert jaxepi.read(counts, place="Autauga, Alabama").places["countyFIPS"].tolist() == ["01001"]


def test_ecdc(shared_data):
    path, keys = shared_data / "as-saved/ecdc.csv", ["countriesAndTerritories", "geoId"]
    counts = jaxepi.read(path)
    for stream in ("cases", "deaths"):
        cells = (
            (tuple(map(row.get, keys)), "-".join(row["dateRep"].split(".")[::-1]), row[stream])
            for row in rows_of(path, "latin-1", ";")
        )
        assert_cells(counts, counts.streams[stream].new, keys, cells)


ITALY = {"place_column": "denominazione_regione", "cases_column": "totale_casi", "deaths_column": "deceduti"}
FRANCE = {"place_column": "dep", "cases_column": "incid_hosp", "deaths_column": "incid_dc"}


@pytest.mark.parametrize(
    ("file", "options", "kind", "columns"),
    [
        ("owid", {}, "total", ("location", "date", "total_cases", "total_deaths")),
        ("owid", {}, "new", ("location", "date", "new_cases", "new_deaths")),
        ("italy-regions", ITALY, "total", ("denominazione_regione", "data", "totale_casi", "deceduti")),
        ("france-hospital", FRANCE, "new", ("dep", "jour", "incid_hosp", "incid_dc")),
    ],
)
def test_long_files(shared_data, file, options, kind, columns):
    path = shared_data / f"as-saved/{file}.csv"
    counts = jaxepi.read(path, **options)
    place, day, *names = columns
    delimiter = ";" if file == "france-hospital" else ","
    for stream, name in zip((counts.cases, counts.deaths), names, strict=True):
        cells = (((row[place],), row[day][:10], row[name]) for row in rows_of(path, delimiter=delimiter))
        assert_cells(counts, getattr(stream, kind), [place], cells)
    if options:
        with pytest.raises(jaxepi.InputError, match=f"{names[0]}.*{place}"):
            jaxepi.read(path)


def test_ilinet(shared_data):
    path = shared_data / "as-saved/cdc-ilinet-weekly.csv"
    table = jaxepi.read(path).to_frame()
    assert table["new_cases"].tolist() == [float(row["ILITOTAL"]) for row in rows_of(path)]
    assert set(table["days_covered"]) == {7}
    assert [str(day.date()) for day in table["date"].iloc[[0, -1]]] == ["1997-10-04", "2020-02-15"]
    with_x = jaxepi.read(path, cases_column="AGE 25-49").cases
    assert np.nansum(with_x.new) == sum(int(row["AGE 25-49"].replace("X", "0")) for row in rows_of(path))


def test_populations_by_code(shared_data):
    path = shared_data / "county_population_2019.csv"
    counts = jaxepi.read(shared_data / "as-saved/usafacts.csv", population=path)
    known = defaultdict(lambda: np.nan, {row["fips"]: int(row["population"]) for row in rows_of(path)})
    np.testing.assert_array_equal(counts.population, [known[code] for code in counts.places["countyFIPS"]])
