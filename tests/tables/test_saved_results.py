import csv
import errno
import hashlib
import json
import os
import signal
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import jaxepi
from jaxepi.analyses.shared import result as result_module
from jaxepi.analyses.shared.result import result_of
from jaxepi.tables.results.folder import replace_results

FORMAT_1 = Path(__file__).parent / "result-format-1"


def every_type():
    return pd.DataFrame(
        {
            "name": ["=1+1", 'Ñ, "quoted"\nline', "NA", "'@x"],
            "fips": ["01001", "", "00060", "99999"],
            "message": ["", None, "-x", "'s"],
            "status": pd.Categorical(["b", "a", None, "b"], ["b", "a", "c"], ordered=True),
            "date": pd.to_datetime(["2020-03-01", None, "2020-03-03", "2020-03-04"]).as_unit("us"),
            "value": [0.1 + 0.2, np.nan, -np.inf, 5e-324],
            "whole": [1.0, np.nan, 3e10, -4.0],
            "days": np.arange(4, dtype=np.int32),
            "maybe": pd.array([1, None, 3, 4], dtype="Int64"),
            "flag": [True, False, True, False],
        }
    )


def example(**tables):
    return result_of("fit", tables or {"places": every_type()}, options={"level": np.float64(0.9)}, seed=3)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(loaded, result):
    assert (loaded.command, loaded.run, list(loaded.tables)) == (
        result.command,
        result.run,
        list(result.tables),
    )
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_tables_load_with_the_same_values_and_types(format, tmp_path):
    rows = np.arange(70_000)
    long = pd.DataFrame({"place": (rows // 999).astype(str), "x": np.sqrt(rows), "y": np.float32(rows / 7)})
    lone = pd.DataFrame({"x": [1.5, np.nan, 2]})
    result = example(places=every_type(), empty=every_type()[:0], long=long, lone=lone)
    result.save(tmp_path, format)
    assert_same(jaxepi.load(tmp_path), result)


@given(st.lists(st.tuples(st.none() | st.text(st.characters(codec="utf-8")), st.floats()), min_size=1))
def test_any_text_and_number_survives_csv(rows):
    result = example(table=pd.DataFrame(rows, columns=["text", "number"]))
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        assert_same(jaxepi.load(folder), result)


def test_format_1_still_loads():
    result = jaxepi.load(FORMAT_1)
    pd.testing.assert_frame_equal(result.places, every_type(), check_exact=True)
    assert (result.command, result.run["options"], result.run["seed"]) == ("fit", {"level": 0.9}, 3)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    example(table=pd.DataFrame({"=h": ["=A1", "@B", "+1", "-x", "a;=b", "plain"], "n": -1})).save(tmp_path)
    with open(tmp_path / "table.csv", newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert names == ("'=h", "'=A1", "'@B", "'+1", "'-x", "a;=b", "plain")
    assert set(numbers[1:]) == {"-1"}


def test_the_record_names_the_inputs(tmp_path):
    (tmp_path / "in.csv").write_bytes(content := b"date,cases\n2020-03-01,1\n")
    counts = jaxepi.read(tmp_path / "in.csv", through="2020-03-01")
    result_of("read", {}, options={}, counts=counts).save(tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["inputs"][0]["sha256"] == hashlib.sha256(content).hexdigest()
    assert (run["format_version"], run["package_version"]) == (1, jaxepi.__version__)
    assert run["options"] == {"through": "2020-03-01"}


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("run.json", '"format_version": 1', '"format_version": 2', "format 2.*Upgrade"),
        ("run.json", "{", "", "damaged"),
        ("run.json", '"rows": 4', '"rows": 5', "has been changed"),
        ("places.csv", "true", "yes", "has been changed"),
        ("places.csv", "value,whole", "whole,value", "has been changed"),
    ],
)
def test_what_cannot_be_loaded_is_explained(file, old, new, message, tmp_path):
    with pytest.raises(jaxepi.InputError, match="No saved result"):
        jaxepi.load(tmp_path)
    example().save(tmp_path)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes().replace(old.encode(), new.encode(), 1))
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.load(tmp_path)


def test_stale_files_go_and_other_files_stay(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    example(places=every_type(), forecast=every_type()).save(tmp_path, attachments={"report.html": "old"})
    example().save(tmp_path, "parquet")
    assert set(snapshot(tmp_path)) == {"notes.csv", "places.parquet", "run.json"}


@pytest.mark.parametrize("name", ["places.csv", "run.json"])
def test_a_file_that_is_not_ours_is_not_replaced(name, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(jaxepi.InputError, match="not from an earlier run"):
        example().save(tmp_path)
    assert snapshot(tmp_path) == {name: b"{}"}


def test_an_input_is_neither_replaced_nor_removed(tmp_path):
    example().save(tmp_path)
    inputs = [tmp_path / "places.csv"]
    with pytest.raises(jaxepi.InputError, match="overwrite an input"):
        result_of("fit", {"places": every_type()}, options={}, inputs=inputs).save(tmp_path)
    result_of("fit", {"daily": every_type()}, options={}, inputs=inputs).save(tmp_path)
    assert set(snapshot(tmp_path)) == {"places.csv", "daily.csv", "run.json"}


@pytest.mark.parametrize(
    ("fault", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), jaxepi.InputError, "disk is full"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_a_failed_write_leaves_the_earlier_result(fault, raised, message, tmp_path, monkeypatch):
    def fail(table, file):
        file.write(b"half")
        raise fault

    example().save(tmp_path)
    before = snapshot(tmp_path)
    monkeypatch.setitem(result_module._WRITERS, "csv", fail)
    with pytest.raises(raised, match=message):
        example().save(tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("step", range(4))
def test_a_failed_rename_is_undone(step, tmp_path, monkeypatch):
    example().save(tmp_path)
    before, rename, steps = snapshot(tmp_path), os.replace, iter(range(99))

    def fail_once(origin, target):
        if next(steps) == step:
            raise PermissionError(errno.EACCES, "Permission denied")
        rename(origin, target)

    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(jaxepi.InputError, match="permission denied"):
        example(places=every_type()[:1]).save(tmp_path)
    assert snapshot(tmp_path) == before


def test_ctrl_c_waits_for_the_renames(tmp_path, monkeypatch):
    example().save(tmp_path)
    rename, later = os.replace, example(places=every_type()[:1])
    monkeypatch.setattr(os, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), rename(*paths)))
    with pytest.raises(KeyboardInterrupt):
        later.save(tmp_path)
    assert_same(jaxepi.load(tmp_path), later)


def test_results_are_staged_in_a_folder_with_ordinary_permissions(tmp_path):
    """On Windows, files keep what they inherit from it."""
    (tmp_path / "usual").mkdir()
    (tmp_path / "usual.txt").touch()
    modes = []
    (path,) = replace_results(
        tmp_path / "out", {"a.txt": lambda file: modes.append(Path(file.name).parent.stat().st_mode)}, []
    )
    assert [*modes, path.stat().st_mode] == [
        (tmp_path / name).stat().st_mode for name in ("usual", "usual.txt")
    ]
