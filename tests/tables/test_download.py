"""Downloads, from a server that each test starts on this machine."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.cli.main import main

LONG = b"date,county,state,fips,cases,deaths\n2020-03-01,Elm,Ohio,39001,1,0\n2020-03-02,Elm,Ohio,39001,35,1\n"
WIDE = "FIPS,Admin2,Province_State,3/12/20,3/13/20\n1001.0,Elm,Ohio,{},{}\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        content = server.files.get(self.path.partition("?")[0])
        tag = f'"{hash(content)}"'
        status = 404 if content is None else 304 if self.headers["If-None-Match"] == tag else 200
        server.answers.append(status)
        self.send_response(status)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", str(len(content) if status == 200 else 0))
        self.end_headers()
        if status == 200:
            self.wfile.write(content[: server.cut_at])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.answers, server.cut_at = {"/us-counties.csv": LONG}, [], None
        server.url = f"http://127.0.0.1:{server.server_port}"
        for name in ("NYT", "JHU", "FLU_HUB", "COVID_HUB", "RSV_HUB"):
            monkeypatch.setenv(f"JAXEPI_{name}_URL", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_nyt_is_downloaded_once_and_credited(server, tmp_path, capsys):
    for _ in range(2):
        assert main(["read", "nyt", "--out", str(tmp_path / "out")]) == 0
        assert "The New York Times" in (said := capsys.readouterr().out)
        assert "non-commercial" in said
    assert server.answers == [200]
    result = jaxepi.load(tmp_path / "out")
    assert result.counts["total_cases"].tolist() == [1, 35]
    assert "The New York Times" in result.run["credit"]


def test_jhu_is_two_files(server):
    server.files["/time_series_covid19_confirmed_US.csv"] = WIDE.format(4, 9).encode()
    server.files["/time_series_covid19_deaths_US.csv"] = WIDE.format(0, 2).encode()
    counts = jaxepi.read("jhu")
    assert (counts.cases.total.tolist(), counts.deaths.total.tolist()) == ([[4, 9]], [[0, 2]])
    assert "Johns Hopkins" in counts.summary


def test_a_url_is_fetched_again_only_when_it_has_changed(server):
    url = f"{server.url}/us-counties.csv?token=private"
    assert [jaxepi.read(url).cases.total[0, -1] for _ in range(2)] == [35, 35]
    server.files["/us-counties.csv"] = LONG.replace(b"35", b"36")
    counts = jaxepi.read(url)
    assert (counts.cases.total[0, -1], server.answers) == (36, [200, 304, 200])
    assert "private" not in counts.summary + str(counts.inputs)


def test_a_truncated_download_is_neither_used_nor_kept(server):
    server.cut_at = LONG.rindex(b"2020")
    with pytest.raises(jaxepi.InputError, match="cut off"):
        jaxepi.read("nyt")
    server.cut_at = None
    assert jaxepi.read("nyt").cases.total[0, -1] == 35


def test_the_kept_copy_serves_when_the_download_fails(server):
    jaxepi.read(f"{server.url}/us-counties.csv")
    server.files["/us-counties.csv"], server.cut_at = LONG.replace(b"35", b"36"), 20
    counts = jaxepi.read(f"{server.url}/us-counties.csv")
    assert counts.cases.total[0, -1] == 35
    assert "Could not download" in counts.summary


def test_a_damaged_or_unwritable_cache_costs_only_a_download(server, tmp_path, monkeypatch):
    jaxepi.read("nyt")
    (kept,) = (tmp_path / "cache/downloads").iterdir()
    kept.write_bytes(kept.read_bytes()[:-5])
    assert jaxepi.read("nyt").cases.total[0, -1] == 35
    monkeypatch.setenv("JAXEPI_CACHE", str(kept))
    assert jaxepi.read("nyt").cases.total[0, -1] == 35
    assert server.answers == [200] * 3


@pytest.mark.parametrize(("path", "message"), [("/absent.csv", "404"), ("/page", "web page")])
def test_what_is_not_the_file_is_refused(server, path, message):
    server.files["/page"] = b"<!DOCTYPE html><p>Sign in"
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.read(server.url + path)


def test_nyt_goes_on_in_its_yearly_files(server):
    def rows(*days):
        return (
            LONG[: LONG.index(b"\n") + 1]
            + "".join(f"{day},Elm,Ohio,39001,{total},0\n" for day, total in days).encode()
        )

    server.files["/us-counties.csv"] = rows(("2021-12-31", 5), ("2022-01-01", 6), ("2022-05-13", 8))
    assert "left out" in jaxepi.read("nyt").summary
    server.files["/us-counties-2022.csv"] = rows(("2022-01-01", 6), ("2022-05-13", 7), ("2022-12-31", 9))
    server.files["/us-counties-2023.csv"] = rows(("2023-01-01", 12))
    assert jaxepi.read("nyt").to_frame()["total_cases"].dropna().tolist() == [5, 6, 7, 9, 12]


def test_the_hubs_admissions(server, monkeypatch):
    weeks = pd.date_range("2025-10-04", periods=6, freq="7D")
    flu = pd.DataFrame(
        {
            "date": weeks,
            "location": "01",
            "location_name": "Alabama",
            "value": 2 ** np.arange(6),
            "weekly_rate": 0.5,
        }
    )
    server.files["/target-hospital-admissions.csv"] = flu.to_csv(index=False).encode()
    assert jaxepi.read("flu-hub").cases.total[0, -1] == 63
    first = flu[["date", "location"]].assign(observation=flu["value"], as_of=weeks[-1] + pd.Timedelta(days=4))
    versions = pd.concat(
        [first, first.assign(observation=first["observation"] + 1, as_of=weeks[-1] + pd.Timedelta(days=11))]
    )
    for disease in ("covid", "rsv"):
        both = [
            versions.assign(target=f"wk inc {disease} hosp"),
            versions.assign(target=f"wk inc {disease} prop ed visits", observation=0.01),
        ]
        monkeypatch.setenv(f"JAXEPI_{disease.upper()}_HUB_URL", f"{server.url}/{disease}")
        server.files[f"/{disease}/time-series.parquet"] = pd.concat(both).to_parquet(index=False)
        counts = jaxepi.read(f"{disease}-hub")
        assert (
            counts.cases.total[0, -1] == 69
            and counts.labels == ["01"]
            and "Healthcare Safety Network" in counts.summary
        )
