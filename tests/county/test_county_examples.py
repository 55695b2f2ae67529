"""The county example scripts run as they stand, on the bundled simulated data."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def test_the_table(monkeypatch, capsys):
    run("county_table.py", monkeypatch)
    header, *places, median = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["n", "p0", "f"] and median.startswith("Median")
    assert len(places) == 15 and all("Simulated South" in line for line in places)


@pytest.mark.slow
def test_the_figures(monkeypatch, tmp_path):
    run("county_figures.py", monkeypatch, "--place", "Larch", "--out", str(tmp_path))
    expected = {"rates", "cases-per-1000", "prevalence-larch", "diagnostic-larch"}
    assert {path.stem for path in tmp_path.glob("*.png")} == expected
