"""Each kind of damage heals, or names a remedy. The remedies are followed to the letter."""

import errno
import re
import shutil
import sys

import pandas as pd
import pytest
import xarray as xr
from zarr.core.buffer import default_buffer_prototype

import mqdist
from mqdist.cli.main import main
from mqdist.schema.session import Session
from mqdist.store import lock
from mqdist.store.cubes import CheckedStore, zarr_store
from mqdist.store.location import Location
from tests.ingestion.support import HOUR, NY, assert_bars, contents, make_bars, read, save
from tests.store.support import DAMAGES, Project

DAYS = pd.bdate_range("2024-01-02", periods=24).strftime("%F")
ES, NQ = make_bars(DAYS), make_bars(DAYS, seed=1)
CORRECTED = ES.assign(high=ES["high"] + ES.index.isin(range(70, 80)))
CATALOG = 'store = "store"\nsession.end = "11:00"\nprepare.window = 5\nmodel.lags = 2\n'
SOURCE = f'source = [{{ files = "files/*.csv", timezone = "{NY}", asset = "ES" }}]\n'


class Desk:
    def __init__(self, folder, capsys):
        self.folder, self.store, self.capsys = folder, folder / "store", capsys
        self.catalog = folder / "catalog.toml"
        self.catalog.write_text(CATALOG + SOURCE)

    def __call__(self, command, *more, code=0):
        found, self.said = main([command, str(self.catalog), *more]), self.capsys.readouterr().err
        assert found == code, self.said

    def download(self, name, bars):
        return save(bars, self.folder / f"files/{name}.csv")

    def follow(self, message):
        (command,) = re.findall("`mqdist (.*?)`", str(message))
        self(*command.split())

    def refusal(self, opener):
        with pytest.raises(mqdist.StoreError) as caught:
            opener(self.store).load()
        return str(caught.value)


@pytest.fixture
def desk(tmp_path, capsys):
    """Only the store has the first 18 days, and a correction that overrules some of them."""
    desk = Desk(tmp_path, capsys)
    desk.download("a", ES[: 20 * 60])
    correction = desk.download("b", CORRECTED[70:80])
    desk("ingest")
    correction.unlink()
    desk.download("a", ES[18 * 60 : 22 * 60])
    desk("ingest")
    return desk


def assert_next_night(desk):
    desk.download("a", ES[21 * 60 :])
    desk("ingest")
    assert_bars(mqdist.open_bars(desk.store), CORRECTED, "ES")
    desk("ingest", "--full")
    assert "Repaired" not in desk.said


@pytest.mark.parametrize("how", DAMAGES)
def test_a_lost_manifest_stops_every_writer_and_comes_back(desk, how):
    DAMAGES[how](desk.store / "bars/manifest.json")
    before = contents(desk.store)
    with pytest.raises(mqdist.StoreError, match=r"manifest\.json"):
        mqdist.write_bars(NQ, desk.store, asset="NQ", timezone=NY, session=HOUR)
    for words in (["remove", "--asset", "ES"], ["calibrate"], ["run"]):
        desk(*words, code=3)
    assert contents(desk.store) == before
    desk.follow(desk.said)
    assert_next_night(desk)


@pytest.mark.parametrize("backup", [True, False])
def test_bars_without_manifest_spare_or_marker_are_left_alone(desk, backup):
    bars = desk.store / "bars"
    shutil.copytree(bars, desk.folder / "backup")
    for name in ("bars/manifest.json", "bars/spares/manifest.json", "mqdist.json"):
        (desk.store / name).unlink()
    before = contents(desk.store)
    desk("ingest", "--full", code=3)
    assert contents(desk.store) == before and "from a backup. Or move that folder" in desk.said
    bars.rename(desk.folder / "aside")
    if backup:
        shutil.copytree(desk.folder / "backup", bars)
    desk.follow(desk.said)
    assert_bars(mqdist.open_bars(desk.store), CORRECTED[0 if backup else 18 * 60 : 22 * 60])


def test_an_old_copy_of_the_manifest_loses_nothing(desk):
    old = (desk.store / "bars/manifest.json").read_bytes()
    for rows in (ES[22 * 60 : 23 * 60], ES[23 * 60 :]):
        desk.download("a", rows)
        desk("ingest")
    (desk.store / "bars/manifest.json").write_bytes(old)
    desk("ingest", code=3)
    desk.follow(desk.said)
    assert_bars(mqdist.open_bars(desk.store), CORRECTED)


@pytest.mark.parametrize("files", ["pieces/*", "tiles/*/close/c.*", "tiles/*/quality/c.*"])
@pytest.mark.parametrize("how", ["deleted", "cut"])
def test_pieces_and_tiles_mend_each_other(desk, files, how):
    for file in desk.store.glob(f"bars/{files}"):
        DAMAGES[how](file)
    desk.download("a", ES[21 * 60 : 23 * 60])
    desk("ingest", code=3)
    desk.follow(desk.said)
    assert "Repaired" in desk.said and "no sound copy" not in desk.said
    assert_next_night(desk)


def test_a_power_cut_costs_no_bar(tmp_path, capsys, monkeypatch):
    """All that the last ingest wrote and did not flush is cut short."""
    desk, write, unflushed = Desk(tmp_path, capsys), Location.write, set()

    def watched(place, *parts, durable=False):
        (unflushed.discard if durable else unflushed.add)(tmp_path / place.url)
        write(place, *parts, durable=durable)

    for rows in (CORRECTED[: 20 * 60], ES[18 * 60 : 22 * 60]):
        unflushed.clear()
        desk.download("a", rows)
        monkeypatch.setattr(Location, "write", watched)
        desk("ingest")
    for file in unflushed:
        DAMAGES["cut"](file)
    desk.follow(desk.refusal(mqdist.open_bars))
    assert_next_night(desk)


def test_lost_ledgers_cost_no_bar(desk):
    shutil.rmtree(desk.store / "bars/ledgers")
    desk("ingest")  # from the spare
    shutil.rmtree(desk.store / "bars/spares")
    desk("ingest", code=3)
    desk.follow(desk.said)
    assert_next_night(desk)


def test_longer_bars_take_corrections_after_a_repair(tmp_path):
    project, session = Project(tmp_path), Session.parse(HOUR | {"bar_minutes": 5}, "")
    project.save("ES", ES[::5])
    project.ingest(session)
    shutil.rmtree(project.path / "bars/pieces")
    project.ingest(session, full=True)
    project.save("ES", NQ[::5])
    project.ingest(session)
    assert (mqdist.open_bars(project.path)["close"].values.ravel() == NQ["close"][::5]).all()


@pytest.mark.parametrize("files", ["pieces/*", "tiles/*/close/c.*"])
def test_daily_bars_are_mended_too(tmp_path, files):
    project, session = Project(tmp_path), Session.parse({"daily": True}, "")
    closes = pd.DataFrame({"date": DAYS, "close": ES["close"][: len(DAYS)]})
    for rows in (closes[:15], closes[10:20]):
        project.save("ES", rows)
        project.ingest(session)
    for file in project.path.glob(f"bars/{files}"):
        file.unlink()
    project.save("ES", closes[18:])
    project.ingest(session, full=True)
    assert mqdist.open_bars(project.path)["close"].values.ravel().tolist() == [*closes["close"]]


def test_a_store_without_sources_is_mended_and_says_what_it_lost(tmp_path, capsys):
    desk = Desk(tmp_path, capsys)
    desk.catalog.write_text(CATALOG)
    mqdist.write_bars(ES, desk.store, asset="ES", timezone=NY, session=HOUR)
    mqdist.write_bars(grid := read(NQ[:60], asset="NQ")[0], desk.store)
    for file in desk.store.glob("bars/tiles/*/open/c.*"):
        file.unlink()
    desk.follow(desk.refusal(mqdist.open_bars))
    assert "60 bars had no sound copy" in desk.said
    mqdist.write_bars(grid, desk.store)
    assert_bars(mqdist.open_bars(desk.store), ES, "ES")


def test_files_of_the_user_are_never_swept(tmp_path, capsys):
    desk = Desk(tmp_path, capsys)
    mine = save(ES, desk.store / "bars/mine.csv")
    desk.download("a", ES[:60])
    desk("run", code=2)  # too few days, so the first ingest is undone
    desk("ingest")
    notes = save(ES, desk.store / "bars/pieces/notes.csv")
    desk("ingest", "--full")
    assert mine.exists() and notes.exists()


@pytest.mark.parametrize("how", ["deleted", "emptied"])
def test_a_lost_marker_is_written_again(desk, how):
    DAMAGES[how](marker := desk.store / "mqdist.json")
    message = desk.refusal(mqdist.open_kernels)
    if "Delete it" in message:
        marker.unlink()
    desk.follow(message)
    assert marker.exists()


@pytest.mark.slow
class TestRuns:
    @pytest.fixture(autouse=True)
    def _two_runs(self, desk):
        desk("calibrate", "--until", DAYS[-4])
        desk("calibrate")
        self.first, self.latest = sorted(desk.store.glob("runs/*"))
        self.kernels = mqdist.open_kernels(desk.store).load()

    @pytest.mark.parametrize("deleted", ["runs", "cache", "latest", "first"])
    def test_deleted_folders_heal(self, desk, deleted):
        shutil.rmtree(getattr(self, deleted, desk.store / deleted))
        desk("run")
        assert mqdist.open_kernels(desk.store).attrs["last_day"] == DAYS[-3]
        desk.download("a", ES[21 * 60 :])
        desk("run")
        history = mqdist.open_history(desk.store).load()
        assert history.sizes["as_of"] == (2 if deleted in ("runs", "first") else 3)

    @pytest.mark.parametrize("file", ["zarr.json", "profile/c.0.0"])
    def test_a_damaged_run_names_its_remedies(self, desk, file):
        for run in (self.first, self.latest):
            DAMAGES["cut"](run / file)
        desk.download("a", ES[21 * 60 :])
        desk("run", code=3)
        desk.follow(desk.said)
        desk("run")
        for _ in range(2):
            message = desk.refusal(mqdist.open_history)
            assert "Delete that run's folder" in message
            shutil.rmtree(next(run for run in (self.first, self.latest) if str(run) in message))
        assert mqdist.open_history(desk.store).load().sizes["as_of"] == 1

    def test_a_run_whose_record_is_damaged_is_left_alone(self, desk):
        (desk.store / "runs.json").unlink()
        DAMAGES["cut"](self.latest / "run.json")
        desk("run")
        assert self.latest.exists() and "left alone" in desk.said
        xr.testing.assert_allclose(mqdist.open_kernels(desk.store)["phi"], self.kernels["phi"])


def test_a_synchronous_read_checks_chunks_too(tmp_path):
    folder = Location.of(tmp_path)
    if not hasattr(inner := zarr_store(folder), "get_sync"):
        pytest.skip("this Zarr has no synchronous reads")
    with pytest.raises(mqdist.StoreError, match="missing or damaged"):
        CheckedStore(inner, folder).get_sync("K/c.0", prototype=default_buffer_prototype())


@pytest.mark.skipif(sys.platform == "win32", reason="has no flock to lack")
def test_a_disk_without_flock_takes_leases_that_expire(tmp_path, monkeypatch):
    def lacking(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", lacking)
    store = Location.of(tmp_path)
    with lock.locked(store), pytest.raises(mqdist.StoreBusyError), lock.locked(store):
        pass
    (store / "lock").write(b"4242\nanother-host\n")
    (store / "leases/2").write(b"7")  # of a killed run
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
    with lock.locked(store, wait=60) as confirm:
        confirm()
