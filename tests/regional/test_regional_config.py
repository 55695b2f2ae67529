import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import InputError
from jaxepi.analyses.regional.stages import ABC_KEYS, make_stages
from jaxepi.analyses.regional.study import read_study
from jaxepi.cli.main import main

BASE = {
    "start": "2020-03-02",
    "end": "2020-05-31",
    "regions": {"population": {"North": 1000, "South": 2000}},
    "initial": {"symptomatic": 9},
}
DATES = pd.date_range(BASE["start"], BASE["end"])


def flows(*rows, columns=("from", "to", "count"), **options):
    return {"mobility": {"file": pd.DataFrame(rows, columns=columns), **options}}


def observed(**columns):
    return {"observed": {"admissions": {"file": pd.DataFrame(columns)}}}


TIMED = ("date", "time", "from", "to", "count")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (flows(("North", "Souht", 5)), "Unknown region 'Souht'. Did you mean 'South'"),
        (
            {"imports": {"file": pd.DataFrame({"day": [1], "region": ["Mars"], "n": [1]})}},
            "Unknown region 'Mars'",
        ),
        ({"initial": {"latent": {"East": 1}}}, "initial.latent: Unknown region 'East'"),
        (flows(("North", "South", 1001)), "1,001 people out of North at 06:00 on 2020-03-02.* 1,000"),
        (flows(("North", "South", 600), market_share=0.5), "1,200 people out of North"),
        (flows((6, "North", "South", 300), columns=TIMED[1:]), "on 2020-03-05, when its population is 100"),
        (flows(("North", "South", -1)), "'-1' in data row 1"),
        (flows((25, "North", "South", 1), columns=TIMED[1:]), "not an hour"),
        (flows(("North", "South", 1), coupling="move"), "Did you mean 'moving'"),
        (
            {"r": {"change_points": ["2020-04-01", "2020-03-15"]}},
            "out of order: 2020-03-15 follows 2020-04-01",
        ),
        ({"r": {"change_points": ["2021-04-01"]}}, "2021-04-01, which is not after start"),
        ({"r": {"change_points": ["2020-04-01"], "values": [1, 2, 3]}}, "3 values, but .* 2 periods"),
        ({"r": {"values": {"North": 1}}}, "nothing for South"),
        ({"r": {"values": -1}}, "r.values must be a number from 0"),
        ({"r": {"prior": {"mean": 1}}}, "needs r.prior.sd"),
        ({"r": {"changepoints": []}}, "Did you mean 'change_points'"),
        ({"end": "2202-01-01"}, "limit of 3,660"),
        ({"start": "3 March"}, "start must be a date"),
        ({"initial": {"latent": {"North": 1001}}}, "more people than live in North"),
        ({"initial": {}}, "Nobody is ever infected"),
        ({"hospital": {"risk": 3.8}}, "hospital.risk must be a number from 0 to 1"),
        ({"disease": {"latent_days": 0.1}}, "at least|from 0.25"),
        ({"imports": {"file": "absent.csv"}}, "absent.csv"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        jaxepi.simulate(BASE | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "nothing to calibrate to"),
        (observed(date=DATES[::7], n=1), "weekly"),
        (observed(date=DATES.repeat(2), n=1), "repeats an earlier row's day"),
        (observed(date=DATES, a=1, b=2), "count_column to one of: a, b"),
        (observed(date=DATES + pd.Timedelta(days=365), n=1), "no count in"),
        (observed(date=DATES, n=1) | {"abc": {"splits": ["2020-04-01"]}}, "not in r.change_points"),
        (observed(date=DATES, n=1) | {"abc": {"particles": 10**6}}, "100,000"),
    ],
)
def test_mistakes_in_a_calibration_are_named(change, message):
    with pytest.raises(InputError, match=message):
        jaxepi.calibrate(BASE | change)


def test_the_command_exits_with_two_and_one_line(tmp_path, capsys):
    (tmp_path / "bad.toml").write_text("start = 2020-03-01\nend = 2020-02-01\n")
    assert main(["simulate", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "out")]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_a_phone_table_is_scaled_filled_in_and_repeated_by_weekday(tmp_path):
    (tmp_path / "regions.csv").write_text("code,name,population\n0301,Oslo,1000\n1101,Eigersund,2000\n")
    (tmp_path / "phones.csv").write_text(
        "Date, Time, From, To, Count\n20200302, 6, 301, 301, 400\n20200302, 6, 301, 1101, 95\n"
        "20200302, 18, 1101, 301, <20\n20200303, 12, 1101, 301, 38\n"
    )
    mobility = {"file": "phones.csv", "market_share": 0.475, "coupling": "moving"}
    study = read_study(BASE | {"regions": {"file": "regions.csv"}, "mobility": mobility}, data=tmp_path)
    found = study.setting.flows
    assert study.regions.places.to_numpy().tolist() == [["0301", "Oslo"], ["1101", "Eigersund"]]
    assert (found[0, 1, 0, 1], found[0, 3, 1, 0], found[1, 2, 1, 0], found.sum()) == (200, 21, 80, 301)
    assert study.setting.pattern[[0, 1, 7, 8]].tolist() == [0, 1, 0, 1]


def test_risk_is_weighted_by_each_regions_ages():
    ages = pd.DataFrame(
        {"region": ["North", "North", "South"], "age": ["0-9", "80+", "95"], "count": [3, 1, 7]}
    )
    hospital = {"ages": {"file": ages}, "change_points": ["2020-04-01"], "risk_factor": [1, 0.5]}
    risk = read_study(BASE | {"hospital": hospital}).setting.risk
    np.testing.assert_allclose(risk[[29, 30]], np.outer([1, 0.5], [(3 * 0.002 + 0.27) / 4, 0.27]), rtol=1e-6)


def test_missing_days_stay_missing_when_regions_are_combined():
    counts = observed(
        day=[1, 1, 2, 3, 3], region=["North", "South", "North", "South", "North"], n=[1, 2, 4, 0, 0]
    )
    study = read_study(BASE | counts | {"regions": BASE["regions"] | {"combine": "Both"}}, fitting=True)
    np.testing.assert_array_equal(study.observed["admissions"][:4, 0], [3, np.nan, 0, np.nan])
    assert study.regions.population.tolist() == [3000]


def test_regions_can_share_an_r():
    regions = pd.DataFrame({"region": list("abc"), "county": ["X", "Y", "X"], "population": 100})
    unknowns = read_study(BASE | {"regions": {"file": regions}, "r": {"by": "county"}}).unknowns
    assert unknowns.parameters({"r_1": np.array([[1.0, 2.0]])}, 1).r.ravel().tolist() == [1, 2, 1]


def test_stages_look_ahead_and_skip_useless_splits():
    changes = {"r": {"change_points": ["2020-04-01", "2020-04-11", "2020-05-20"]}}
    study = read_study(BASE | changes | observed(date=DATES, n=1), fitting=True)
    stages, first_days = make_stages(study, study.config.section("abc", ABC_KEYS))
    assert first_days == [0, 30, 40]
    assert [list(stage.priors) for stage in stages] == [["r_1", "r_2", "r_3"], ["r_2", "r_3"], ["r_3", "r_4"]]
