import io

import numpy as np
import pandas as pd
import pytest
from numpy import nan

import jaxepi
from jaxepi.tables import read_by_place, read_config, read_table

PLACES = pd.DataFrame(
    {"county": ["Elm", "Elm", "Oak City"], "state": ["Ohio", "Utah", "Utah"], "fips": ["01001", "49001", ""]}
)


def file(text, encoding="utf-8"):
    return io.BytesIO(text.replace(" / ", "\n").encode(encoding))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("fips,density,mode,since / 1001.0,1234.5,à pied,2020-08-13 / 49001,NA,NA,", "utf-8-sig"),
        (
            "Title /  / fips;density;mode;since / ;(per km²);; / 1001;1.234,5;à pied;13.08.2020 / 49001;;NA;",
            "cp1252",
        ),
        (
            'fips\tdensity\tmode\tsince / 01001\t"1,234.5"\tà pied\t44056 / 49001\tX\tNA\t / Total\t9\t\t',
            "utf-16",
        ),
    ],
)
def test_columns_get_their_types(text, encoding):
    table = read_table(file(text.replace("since", "start_date"), encoding))
    assert table["fips"].tolist() == ["01001", "49001"]
    assert table["mode"].tolist() == ["à pied", "NA"]
    np.testing.assert_array_equal(table["density"], [1234.5, nan])
    assert table["start_date"].tolist() == [pd.Timestamp("2020-08-13"), pd.NaT]


def test_codes_stay_text_and_names_may_be_years():
    table = read_table(file("dep,2019,2020 / 01,5,6 / 2A,7,8 / 10,9,10"))
    assert table.to_dict("list") == {"dep": ["01", "2A", "10"], "2019": [5, 7, 9], "2020": [6, 8, 10]}


def test_a_typo_does_not_turn_numbers_into_groups():
    with pytest.raises(jaxepi.InputError, match=r"line 3: '1O.5' in 'density' is not a number"):
        read_table(file("name,density / a,2.5 / b,1O.5 / c,3"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("FIPS,x / 49001,2 / 1001,1 / 5,9", [1, 2, nan]),
        ("GEOID,state,x / 49001,Utah,2 / 1001,Ohio,1", [1, 2, nan]),
        ("fips,county,state,x / 1001,Renamed,Ohio,1 / 49003,Elm,Utah,9 / ,Oak City,Utah,3", [1, nan, 3]),
        ("County Name,State,x / ELM COUNTY,UT,2 / Oak City,UT,3", [nan, 2, 3]),
        ('where,x / "Elm County, Ohio",1 / "Oak City, UT",3', [1, nan, 3]),
        ("state,x / Utah,2 / Ohio,1", [1, 2, 2]),
    ],
)
def test_rows_find_their_places(text, expected):
    values = read_by_place(file(text), PLACES)
    assert list(values) == ["x"]
    np.testing.assert_array_equal(values["x"], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("county,x / Elm,1", "could be Elm, Ohio or Elm, Utah"),
        ("fips,x / 1001,1 / 01001,2", "duplicate rows for Elm, Ohio"),
        ("town,x / Ash,1", "No row .* matches"),
    ],
)
def test_unclear_matches_are_refused(text, message):
    with pytest.raises(jaxepi.InputError, match=message):
        read_by_place(file(text), PLACES)


def test_populations():
    table = PLACES.assign(date="2020-03-01", cases=1)
    given = file('fips,area,pop_2010,pop_2020 / 1001,5,"1,000","1,200" / 49001,5,7,0')
    np.testing.assert_array_equal(jaxepi.read(table, population=given).population, [1200, nan, nan])
    np.testing.assert_array_equal(jaxepi.read(table.assign(Population=[5, 6, 7])).population, [5, 6, 7])
    assert jaxepi.read(table, place="Oak City", population="5000").population == [5000]
    with pytest.raises(jaxepi.InputError, match="No row"):  # A state's population is not its counties'.
        jaxepi.read(table, population=file("state,population / Utah,100"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_configuration_as_editors_save_it(encoding):
    text = (
        'name\xa0= \u201cMøre\u201d\r\n[rates]\r\ndelta = 0.6 # "half"\r\nnote = "it\u2019s \u201cso\u201d"'
    )
    expected = {"name": "Møre", "rates": {"delta": 0.6, "note": "it\u2019s \u201cso\u201d"}}
    assert read_config(file(text, encoding)) == expected


@pytest.mark.parametrize(
    ("line", "hint"),
    [("delta = 0,6", "decimal point"), ("model = sir", "quotes"), (r'file = "C:\data"', "backslash")],
)
def test_configuration_errors_name_the_line(line, hint):
    with pytest.raises(jaxepi.InputError, match=f"line 2.*{hint}"):
        read_config(file(f"days = 5 / {line} / "))
