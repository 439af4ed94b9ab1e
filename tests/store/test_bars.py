"""Incremental ingest, and what failures leave behind."""

import errno
import itertools
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars, open_quality
from mqdist.schema.errors import InputError, StoreBusyError, StoreError
from mqdist.schema.session import Session, block_of
from mqdist.store.bars import BarStore
from tests.ingestion.support import HOUR, assert_bars, contents, make_bars, read, save
from tests.store.support import REMOVE, Project

# The first day lies in another block than the others.
DAYS = ["2023-11-01", "2024-03-07", "2024-03-08"]
ES, NQ = make_bars(DAYS), make_bars(DAYS, seed=1)


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "project")
    project.save("ES", ES)
    project.ingest()
    return project


def test_only_news_is_read(project):
    before = contents(project.path)
    assert not project.has_news()
    assert (project.ingest().changed, contents(project.path)) == (False, before)
    project.save("NQ", NQ)
    assert project.has_news()
    report = project.ingest()
    assert (report.changed, report.files_read) == (True, 1)
    report = project.ingest(full=True)
    assert (report.changed, report.files_read) == (False, 2)


def test_correction_changes_only_its_asset_and_block(project):
    project.save("NQ", NQ)
    project.ingest()
    before = BarStore.open(project.store)
    corrected = ES.copy()
    corrected.loc[130, "high"] += 1
    project.save("ES", corrected)
    project.ingest()
    after = BarStore.open(project.store)
    assert_bars(open_bars(project.path), corrected, "ES")
    cells = list(itertools.product(("ES", "NQ"), np.unique(block_of(after.days)).tolist()))
    assert [before.digest(*c) != after.digest(*c) for c in cells] == [False, True, False, False]


@pytest.mark.parametrize("offset", [0, 25], ids=["whole days", "from mid-session"])
def test_nightly_downloads_into_one_file_add_up(offset, tmp_path):
    project, days = Project(tmp_path), pd.bdate_range("2023-11-01", periods=6, freq="20B")
    bars = make_bars(days.strftime("%F"))
    for night in range(4):
        project.save("ES", bars[60 * night + offset : 60 * night + 180])
        assert project.ingest().warnings == []
        assert not project.ingest(full=True).changed
        assert_bars(open_bars(project.path), bars[offset : 60 * night + 180])
    assert not open_quality(project.path)["duplicates"].any()

    corrected = bars.drop([230, *range(300, 360)])
    corrected.loc[240, "high"] += 1
    project.save("ES", corrected[180 + offset :])
    assert "lacks 61 earlier rows of ES" in project.ingest().warnings[0]
    assert_bars(open_bars(project.path), corrected.combine_first(bars)[offset:])
    with pytest.raises(InputError, match=r"ES\.csv cannot be read again"):
        project.ingest(Session())

    project.save("ES", bars[offset + 1 :].drop(70))
    project.keys = REMOVE
    project.ingest()
    assert_bars(open_bars(project.path), bars[offset + 1 :].drop(70))


def test_each_asset_of_an_overwritten_file_keeps_its_own_history(tmp_path):
    project, es, nq = Project(tmp_path), ES.assign(symbol="ES"), NQ.assign(symbol="NQ")
    for download in ([es[:120]], [es[60:]], [es[120:], nq]):
        project.save("all", pd.concat(download))
        project.ingest()
    assert_bars(open_bars(project.path), ES, "ES")
    assert_bars(open_bars(project.path), NQ, "NQ")


def test_changed_keys_cannot_reach_overwritten_versions(project):
    project.save("ES", ES[60:])
    project.ingest()
    project.keys = {"asset": "SP"}
    kept, removed = project.ingest().warnings
    assert "earlier versions" in kept and "120 stored bars of ES" in removed
    assert "[[source]] changed" in removed
    assert_bars(open_bars(project.path), ES[:60], "ES")
    assert_bars(open_bars(project.path), ES[60:], "SP")


def test_removed_row_uncovers_the_one_that_it_overruled(project):
    patch = ES[70:72].eval("high = high + 1")
    project.save("ES_20240309", patch)
    assert "overrules" in project.ingest().warnings[0]
    (project.files / "ES.csv").unlink()
    project.save("ES_20240309", patch[:1])
    project.keys = REMOVE
    project.ingest()
    assert_bars(open_bars(project.path), pd.concat([ES[:70], patch[:1], ES[71:]]))


@pytest.mark.parametrize("seed", range(3))
def test_several_ingests_equal_one(seed, tmp_path):
    rng = np.random.default_rng(seed)
    assets = [f"A{i:02}" for i in range(20)]
    rows = pd.concat(make_bars(DAYS, seed=i).assign(symbol=a) for i, a in enumerate(assets))
    stepwise, at_once = Project(tmp_path / "a"), Project(tmp_path / "b")
    for name in rng.permutation(5):
        chosen = rows["symbol"].isin(rng.choice(assets, 12))
        chosen &= rows["timestamp"].dt.strftime("%F").isin([DAYS[0], rng.choice(DAYS)])
        bars = rows[chosen].sample(frac=0.7, random_state=rng)
        bars["high"] += rng.random(len(bars)) < 0.1
        stepwise.save(name, bars)
        at_once.save(name, bars)
        stepwise.ingest()
    at_once.ingest()
    for opened in (open_bars, open_quality):
        expected = opened(at_once.path)
        xr.testing.assert_equal(opened(stepwise.path).sel(asset=expected["asset"]), expected)


def test_tile_reads_any_assets_in_the_order_given(project):
    for i in range(17):
        project.save(f"A{i:02}", make_bars(DAYS[1 + i % 2 :], seed=i))
    project.ingest()
    bars = pickle.loads(pickle.dumps(BarStore.open(project.store)))
    assert bars.assets[:3] == ("ES", "A00", "A01")
    assets, everything = ["A16", "ES", "A03"], open_bars(project.path)["close"]
    for block in np.unique(block_of(bars.days)).tolist():
        expected = everything.sel(asset=assets, day=block_of(bars.days) == block)
        np.testing.assert_array_equal(bars.tile(assets, block).read(["close"])["close"], expected)
    np.testing.assert_array_equal(bars.present, everything.count("minute"))


def test_tiles_open_with_plain_xarray(project):
    tiles = [xr.open_zarr(tile) for tile in (project.path / "bars/tiles").iterdir()]
    closes = xr.concat(tiles, "day").sortby("day")["close"].sel(asset="ES")
    np.testing.assert_array_equal(closes.values.ravel(), ES["close"])


def test_vanished_or_emptied_file_keeps_its_bars(project):
    project.save("NQ", NQ)
    project.ingest()
    (project.files / "ES.csv").unlink()
    (project.files / "NQ.csv").write_text("")
    assert not project.ingest(full=True).changed
    with pytest.raises(InputError, match=r"ES\.csv cannot be read again"):
        project.ingest(Session())


def test_changed_session_reads_everything_again(project):
    assert project.ingest(Session.parse(HOUR | {"start": "10:30"}, "")).files_read == 1
    assert_bars(open_bars(project.path), ES[ES["timestamp"].dt.minute >= 30])


def test_moved_project_is_not_read_again(project, tmp_path):
    shutil.move(project.path.parent, tmp_path / "moved")
    assert not Project(tmp_path / "moved").has_news()


def test_bars_from_python_survive_ingests(project):
    write_bars(read(NQ, asset="NQ")[0], project.path)
    project.save("ES", ES[:-5])
    project.ingest(full=True)
    assert_bars(open_bars(project.path), NQ, "NQ")


def test_cheap_errors_need_no_ingest(tmp_path):
    project = Project(tmp_path)
    with pytest.raises(InputError, match="No file matches"):
        project.has_news()
    project.save("ES", ES)
    project.keys = {"timezone": None}
    with pytest.raises(InputError, match=r"ES\.csv.*no time zone"):
        project.has_news()


def test_large_file_in_parts_keeps_its_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("mqdist.ingestion.load.files.PART_BYTES", 1000)
    monkeypatch.setattr("mqdist.ingestion.formats.delimited.CHUNK_BYTES", 600)
    bars = pd.concat([ES, ES[10:11].eval("high = high + 1")], ignore_index=True)
    bars.loc[150, "low"] = 0
    found, notes = read(save(bars, tmp_path / "ES.csv"))
    assert_bars(found, bars.drop([10, 150]).sort_values("timestamp"))
    assert "line 152" in notes[0] and "line 12:" in notes[1] and "line 182" in notes[1]


def test_earlier_reader_keeps_its_bars_until_tiles_expire(project, monkeypatch):
    reader, project.keys = open_bars(project.path), REMOVE
    for dropped in (100, 101):
        project.save("ES", ES.drop(dropped))
        project.ingest()
    assert_bars(reader, ES)
    monkeypatch.setattr("mqdist.ingestion.load.update.RETIRED_SECONDS", 0)
    project.ingest(full=True)
    with pytest.raises(StoreError, match="missing or damaged"):
        reader.compute()


def test_full_disk_at_any_write_changes_nothing(project, monkeypatch):
    project.save("NQ", NQ[60:])
    before, rename = contents(project.path), Path.replace
    for failing in itertools.count():
        writes = itertools.count()

        def fails(path, target, writes=writes, failing=failing):
            if next(writes) >= failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return rename(path, target)

        monkeypatch.setattr(Path, "replace", fails)
        try:
            project.ingest()
            break
        except StoreError as error:
            assert "No space" in str(error)
            assert contents(project.path) == before
    assert failing > 10
    assert_bars(open_bars(project.path), NQ[60:], "NQ")


def test_refused_first_ingest_leaves_nothing(tmp_path):
    project = Project(tmp_path)
    project.save("ES", ES)

    def refuse(bars):
        raise InputError(f"only {len(bars.days)} days")

    with pytest.raises(InputError, match="only 3 days"):
        project.ingest(accept=refuse)
    assert not contents(project.path)


def test_lost_lease_deletes_nothing(project):
    project.save("NQ", NQ)
    theirs = project.path / "bars/pieces/of-the-other-run"

    def taken_over(bars):
        theirs.write_bytes(b"rows")
        raise StoreBusyError("another run took over")

    with pytest.raises(StoreBusyError):
        project.ingest(accept=taken_over)
    assert theirs.exists()


KILLED = """
import os, pathlib, sys
from mqdist.jobs.bars import write_bars

rename = pathlib.Path.replace
for moment in ("/pieces/", "/low/c.", "manifest.json"):
    if not os.fork():
        pathlib.Path.replace = lambda p, to: os._exit(9) if moment in to else rename(p, to)
        write_bars(sys.argv[1], sys.argv[2], timezone="America/New_York")
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == 9
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_killed_ingests_leave_the_bars_whole(project):
    project.save("NQ", NQ)
    subprocess.run([sys.executable, "-c", KILLED, project.files, project.path], check=True)
    assert_bars(open_bars(project.path), ES)
    project.ingest()
    assert_bars(open_bars(project.path), NQ, "NQ")
    assert not list(project.path.rglob("*.partial"))
