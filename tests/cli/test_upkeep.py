"""Undoing mistakes, stopped feeds, shared stores and the quick way to "nothing new"."""

import json
import shutil
import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist.cli.main import main
from mqdist.schema.errors import StaleDataError
from tests.ingestion.support import NY, contents, make_bars, save

DAYS = pd.bdate_range("2024-01-02", periods=30)
FACTOR = 'layout = "factor"\nfactors = ["ES"]'


def rows(names, days=DAYS):
    days = pd.DatetimeIndex(days).strftime("%F")
    each = (make_bars(days, minutes=30, seed=sum(map(ord, n))).assign(symbol=n) for n in names)
    return pd.concat(each)


class Desk:
    def __init__(self, folder, capsys):
        self.folder, self.store, self.capsys = folder, folder / "store", capsys
        self.file = save(rows(["ES", "US"]), folder / "data/all.csv")
        self.path = self.catalog()

    def catalog(self, name="a.toml", model="", run="", source="", files="data/*.csv"):
        (self.folder / name).write_text(
            f'store = "store"\n[session]\nend = "10:30"\n[prepare]\nwindow = 10\n'
            f'[[source]]\nfiles = "{files}"\ntimezone = "{NY}"\n{source}\n'
            f"[model]\nlags = 3\n{model}\n[run]\n{run}\n"
        )
        return self.folder / name

    def add(self, name, frame):
        return save(frame, self.folder / f"data/{name}.csv")

    def __call__(self, *words, code=0):
        found = main(list(map(str, words)))
        self.out, self.err = self.capsys.readouterr()
        assert found == code, self.err
        return self.out

    def night(self, path=None, command="run", code=0):
        self(command, path or self.path, "--summary", self.folder / "summary.json", code=code)
        return json.loads((self.folder / "summary.json").read_text())

    def bars(self):
        return mqdist.open_bars(self.store).load()


@pytest.fixture
def desk(tmp_path, capsys):
    return Desk(tmp_path, capsys)


def test_a_removed_file_uncovers_what_it_overruled(desk):
    desk("ingest", desk.path)
    good, bad = desk.bars(), desk.add("wrong", rows(["CL"], DAYS[20:]).assign(symbol="ES"))
    desk("ingest", desk.path)
    before, wrong = contents(desk.store), desk.bars()
    assert "300 other bars" in desk("remove", desk.path, "--file", bad, "--dry-run")
    assert contents(desk.store) == before
    desk("remove", desk.path, "--file", "wrong.csv")
    assert "still in" in desk.err and "Nothing new" in desk("ingest", desk.path)
    xr.testing.assert_equal(desk.bars(), good)
    assert "on request: wrong.csv" in desk("restore", desk.path)
    desk("restore", desk.path, 2)
    xr.testing.assert_equal(desk.bars(), wrong)


@pytest.mark.parametrize("origin", ["file", "frame", "grid"])
def test_a_removed_asset_vanishes_and_can_come_back(desk, origin):
    desk("ingest", desk.path)
    if origin == "file":
        desk.add("typo", rows(["LC", "US"]))
        desk("ingest", desk.path)
    else:
        data = rows(["LC"]) if origin == "frame" else desk.bars().isel(asset=[0])
        keys = {"timezone": NY} if origin == "frame" else {}
        mqdist.write_bars(data if keys else data.assign_coords(asset=["LC"]), desk.store, **keys)
    before = desk.bars()
    assert "900 bars go" in desk("remove", desk.path, "--asset", "LC")
    desk.night()
    kernels = mqdist.open_kernels(desk.store)
    for names in (
        desk.bars()["asset"],
        mqdist.open_quality(desk.store)["asset"],
        kernels["target"],
    ):
        assert list(names) == ["ES", "US"]
    desk("restore", desk.path, 1)
    xr.testing.assert_equal(desk.bars(), before)


def test_removing_some_days_or_everything(desk):
    desk("ingest", desk.path)
    desk("remove", desk.path, "--asset", "US", "--start", "2024-01-10", "--until", "2024-01-11")
    assert desk.bars()["close"].count(["day", "minute"]).values.tolist() == [900, 840]
    desk("remove", desk.path, "--file", desk.file)
    with pytest.raises(mqdist.StoreError, match="no bars"):
        desk.bars()
    desk("ingest", desk.path, "--full")
    assert desk.bars()["close"].count() == 1800


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Say what"),
        (["--asset", "ESS"], "Did you mean 'ES'"),
        (["--file", "al.csv"], "has read no file"),
        (["--asset", "ES", "--start", "2030-01-01"], "no rows of ES from 2030-01-01"),
    ],
)
def test_a_mistaken_removal_changes_nothing(desk, words, message):
    desk("ingest", desk.path)
    before = contents(desk.store)
    desk("remove", desk.path, *words, code=2)
    assert message in desk.err and contents(desk.store) == before


def test_names_without_bars_are_in_no_table(desk):
    night = make_bars(["2024-01-03"], start="20:00", minutes=2)
    desk.add("night", pd.concat(night.assign(symbol=f"A{n}") for n in range(30)))
    assert list(desk.night(command="ingest")["ingest"]["assets"]) == ["ES", "US"]
    assert "ES" in desk.out and "A1" not in desk.out


@pytest.mark.slow
def test_a_stopped_factor_is_news_every_night(desk):
    path = desk.catalog(model=FACTOR)
    desk.add("later", rows(["US"], pd.bdate_range(DAYS[-1], periods=11)[1:]))
    desk.add("lone", rows(["ES"], ["2024-02-26"])[:1])  # does not pass for the feed's return
    for outcome in ("published", "nothing new"):
        summary = desk.night(path)
        assert (summary["outcome"], summary["stopped_feeds"]) == (outcome, {"ES": "2024-02-12"})
        assert "WARNING The factor ES has had no bars since 2024-02-12" in desk.err
    desk("report", path, "-o", desk.folder / "report.html")
    assert "the factor ES on 2024-02-12" in (desk.folder / "report.html").read_text()


@pytest.mark.parametrize(
    "strays",
    [
        rows(["ES"], ["2024-06-03"])[:1],
        rows(["NEW", "US"], ["2042-02-06"]),
        rows(["ES"], ["1970-01-02"])[:1],
    ],
    ids=["a row", "a day in the future", "long ago"],
)
def test_stray_days_do_not_date_a_run(desk, strays):
    desk.add("strays", strays)
    summary = desk.night()
    assert (summary["as_of"], summary["stopped_feeds"]) == ("2024-02-12", {})
    assert f"bars on {strays['timestamp'].iloc[0]:%F}, far from all other days" in desk.err
    kernels = mqdist.open_kernels(desk.store)
    assert (kernels.attrs["first_day"], kernels.sizes["target"]) == ("2024-01-02", 2)


def test_flat_stretches_are_reported(desk):
    padded = rows(["US"], DAYS[-1:])[15:].assign(open=5000, high=5000, low=5000, close=5000)
    desk.add("padded", padded)
    flat = desk.night()["minutes_left_out"]["US"]["flat_minutes"]
    assert flat == 15 and f"{flat} bars of US were left out as flat stretches" in desk.err


def test_old_bars_fail_the_job_but_are_stored(desk):
    path = desk.catalog(run="max_age_days = 5")
    desk.add("future", rows(["ES"], ["2042-02-06"])[:1])
    for command in ("run", "run", "ingest", "calibrate"):
        summary = desk.night(path, command, code=6)
        assert summary["exit_code"] == 6 and "2024-02-12" in summary["error"]
    with pytest.raises(StaleDataError):
        mqdist.calibrate(path)
    desk("calibrate", path, "--until", "2024-02-09")
    desk.add("fresh", rows(["ES"], [date.today() - timedelta(3)]))
    desk.night(path, "ingest")


@pytest.mark.slow
def test_catalogs_that_share_a_store_keep_to_their_own_runs(desk):
    a, twin = desk.catalog(), desk.catalog("twin.toml", run="keep = 1")
    b, c = desk.catalog("b.toml", FACTOR, "keep = 1"), desk.catalog("c.toml", 'assets = ["US"]')
    first = {path: desk.night(path)["run"] for path in (a, twin, b, c)}
    for path, name in first.items():
        assert desk.night(path)["outcome"] == "nothing new"
        assert mqdist.open_kernels(path).attrs["run"] == name
    desk("report", a, "-o", desk.folder / "report.html")
    assert first[a] in (desk.folder / "report.html").read_text()
    with pytest.raises(mqdist.InputError, match=r"of a\.toml"):
        mqdist.open_kernels(a, first[b])

    caches = set(desk.store.glob("cache/*"))
    desk.add("next", rows(["ES", "US"], ["2024-02-13"]))
    summaries = {path: desk.night(path) for path in first}
    assert summaries[a]["previous_run"] == first[a] and summaries[a]["largest_changes"]
    assert [len(json.loads(desk("runs", path, "--json"))) for path in first] == [2, 1, 1, 2]
    assert len(caches) == 3 and set(desk.store.glob("cache/*")) == caches
    assert mqdist.open_history(a)["run"].values.tolist() == [first[a], summaries[a]["run"]]


def test_a_catalog_keeps_its_runs_when_it_is_edited_or_renamed(desk):
    desk.night()
    desk.night(desk.catalog(model=FACTOR, run="keep = 1"))
    renamed = desk.path.rename(desk.folder / "renamed.toml")
    assert desk.night(renamed)["outcome"] == "nothing new"
    assert len(list(desk.store.glob("runs/*"))) == 1


def test_catalogs_can_take_different_assets_into_one_store(desk):
    paths = [
        desk.catalog(f"{name}.toml", f'assets = ["{name}"]', source=f'symbols = ["{name}"]')
        for name in ("ES", "US")
    ]
    desk.night(paths[0])
    desk.add("earlier", rows(["US"], ["2023-06-01"]))
    desk.night(paths[1])
    for path in paths:
        assert desk.night(path)["outcome"] == "nothing new" and "WARNING" not in desk.err


@pytest.mark.slow
@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_every_dataset_saves_with_to_zarr(desk):
    desk.night()
    desk.add(
        "more", rows([f"A{n}" for n in range(16)], pd.bdate_range("2023-06-01", "2024-02-13")[::9])
    )
    desk.add("long", rows(["ES"], pd.bdate_range("2023-06-01", "2024-01-01")))
    desk.night()
    for opened in (mqdist.open_bars, mqdist.open_quality, mqdist.open_kernels, mqdist.open_history):
        data = opened(desk.path)
        data = data[[name for name in ("close", "bars", "K", "status", "days") if name in data]]
        data.to_zarr(desk.folder / "copy", consolidated=False)
        copy = xr.open_zarr(desk.folder / "copy", consolidated=False)
        for name in data.variables:
            np.testing.assert_array_equal(copy[name], data[name])
        shutil.rmtree(desk.folder / "copy")


def test_nothing_new_imports_nothing_heavy(desk):
    desk.add("later", rows(["US"], ["2024-02-13"]))
    desk.night()
    code = "import sys, mqdist.cli.main as m; m.main(sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, "run", desk.path], capture_output=True, text=True, check=True
    )
    assert "Nothing new" in done.stdout and "ES has had no bars" in done.stderr
    heavy = {"dask", "distributed", "numba", "pandas", "pyarrow", "scipy", "xarray", "zarr"}
    assert not heavy & set(done.stdout.split())
