"""`keep_full`, and the nights until the disk is full."""

import json
import shutil
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist.cli.main import main
from mqdist.jobs.disk import Outlook
from mqdist.plots.report import report_page
from mqdist.schema.upkeep import Upkeep
from mqdist.store.location import Location
from mqdist.store.thinning import thin

DAYS = ["2024-02-07", "2024-02-08", "2024-02-09"]
CATALOG = 'store = "store"\nprepare.window = 10\nmodel.lags = 5\nmodel.memory = true\n'


@pytest.fixture(scope="module")
def three_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    process = mqdist.Process.exponential([0.5, 0.5], np.eye(2) / 2, 0.5)
    bars = mqdist.simulate(process, days=30, bars=True, start="2024-01-02", seed=0)
    mqdist.write_bars(bars, folder / "store")
    (folder / "a.toml").write_text(CATALOG)
    for day in DAYS:
        mqdist.calibrate(folder / "a.toml", until=day)
    return folder


@pytest.fixture
def catalog(three_runs, tmp_path):
    return shutil.copytree(three_runs, tmp_path / "copy") / "a.toml"


@pytest.mark.slow
def test_older_runs_lose_their_cubes_and_nothing_else(catalog):
    before = mqdist.open_history(catalog).load()
    assert before["full"].all()
    name, store = before["run"].values[0], catalog.with_name("store")
    whole, reader = mqdist.open_kernels(catalog, name).load(), mqdist.open_kernels(catalog, name)
    catalog.write_text(CATALOG + "run.keep_full = 2")
    latest = mqdist.calibrate(catalog)

    cubes = [name for name, cube in whole.items() if "lag2" in cube.dims]
    old, history = mqdist.open_kernels(catalog, name).load(), mqdist.open_history(catalog).load()
    xr.testing.assert_equal(old, whole.drop_vars(cubes))
    assert old.attrs["dropped"].split() == sorted(cubes) and "K" in cubes
    assert "K" not in xr.open_zarr(store / "runs" / name)
    assert not list(store.glob(f"runs/{name}/K*/c.*.*.*.*"))
    assert history["full"].values.tolist() == [False, False, True, True]
    assert history["K"].notnull().any(history["K"].dims[1:]).equals(history["full"])
    np.testing.assert_array_equal(history["phi"][:3], before["phi"])
    assert latest.mq.change(old).equals(latest.mq.change(whole))
    assert name in report_page(Location.of(store), name)
    bars = mqdist.open_bars(catalog)
    xr.testing.assert_equal(old.mq.forecast(bars), whole.mq.forecast(bars))
    assert len(history.isel(as_of=-1).mq.zhawkes())

    with pytest.raises(mqdist.StoreError, match="keep_full"):
        reader["K"].load()
    for thinned in (old, history.isel(as_of=0)):
        for query in (thinned.mq.zhawkes, partial(thinned.mq.simulate, memory=False)):
            with pytest.raises(mqdist.InputError, match=f"keep_full.*--until {DAYS[0]}"):
                query()
    xr.testing.assert_allclose(mqdist.calibrate(catalog, until=DAYS[0])["K"], whole["K"])


@pytest.mark.slow
def test_only_the_catalog_s_own_runs_are_thinned_and_never_its_latest(catalog):
    (other := catalog.with_name("b.toml")).write_text(CATALOG + "run.keep_full = 1")
    mqdist.calibrate(other)
    assert mqdist.backfill(other, DAYS[:1])["full"].values.tolist() == [False, True]
    assert mqdist.open_history(catalog)["full"].all()


def test_a_thinning_goes_on_after_a_kill_and_spares_a_namesake(catalog, monkeypatch):
    run = min(catalog.parent.glob("store/runs/*"))
    with monkeypatch.context() as killed, pytest.raises(ZeroDivisionError):
        killed.setattr(Location, "remove", lambda _: 1 / 0)
        thin(Location.of(run))
    assert "K" not in mqdist.open_kernels(catalog, run.name).load()
    (run / "K/c.0.0.0").write_bytes(b"of k, where file names ignore case")
    thin(Location.of(run))
    assert not (run / "K_se").exists()
    assert [chunk.name for chunk in run.glob("K/c.*")] == ["c.0.0.0"]


@pytest.mark.parametrize("keep", [None, 1, 6])
@pytest.mark.parametrize("keep_full", [None, 1, 4])
def test_the_nights_are_those_that_a_disk_lasts(keep, keep_full):
    room, runs, nights = 5000, [100] * 3, 0
    free = room - sum(runs)
    while sum(runs) + 100 + 7 * (nights + 1) <= room:
        runs, nights = [*runs, 100][-(keep or 0) :], nights + 1
        runs = [10] * len(runs[: -(keep_full or len(runs))]) + runs[-(keep_full or 0) :]
    upkeep = Upkeep(keep=keep, keep_full=keep_full)
    assert Outlook(free, 100, 90, 7, 3, 3, upkeep).nights == nights


def test_plan_and_the_summary_give_the_nights(catalog, capsys, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    summary = catalog.with_name("summary.json")
    assert main(["run", str(catalog), "--summary", str(summary)]) == 0
    run = max(catalog.parent.glob("store/runs/*"))
    size = sum(file.stat().st_size for file in run.rglob("*") if file.is_file())
    nights = json.loads(summary.read_text())["nights_until_full"]
    assert nights == 10**6 // (size + 2 * 300 * 80)
    assert f"WARNING The disk will be full after about {nights} nights" in capsys.readouterr().err
    assert main(["plan", str(catalog)]) == 0
    assert "The disk will be full after about" in capsys.readouterr().out
