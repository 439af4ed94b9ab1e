"""Readers, damage, the lock, the index and retention, on a local disk."""

import json
import shutil

import pytest
import xarray as xr

import mqdist
from mqdist.store.location import Location
from mqdist.store.lock import locked
from mqdist.store.runs import Run, Runs
from tests.execution.support import assert_same_kernels, command, finished, logged
from tests.store.support import flip_a_bit

damages = pytest.mark.parametrize(
    "damage",
    [lambda file: file.unlink(), lambda file: file.write_bytes(b""), flip_a_bit],
    ids=["missing", "empty", "flipped"],
)


def test_readers_opened_before_a_publish_stay_on_their_data(tonight, cluster, last_night):
    kernels, bars = mqdist.open_kernels(tonight.store), mqdist.open_bars(tonight.store)
    assert tonight.run("--scheduler", cluster.address).code == 0
    assert not tonight.kernels()["phi"].equals(last_night.kernels()["phi"])
    xr.testing.assert_identical(kernels.load(), last_night.kernels())
    xr.testing.assert_identical(bars.load(), mqdist.open_bars(last_night.store).load())


@damages
@pytest.mark.parametrize("variable", ["K", "phi_sum", "status", "target", "profile"])
def test_a_damaged_chunk_of_a_run_is_an_error(published, variable, damage):
    damage(published.files(f"runs/*/{variable}/c.*")[0])
    with pytest.raises(mqdist.StoreError, match="missing or damaged"):
        published.kernels()


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["profile", "phi_sum"])
def test_a_full_run_replaces_a_damaged_one(published, cluster, last_night, variable):
    flip_a_bit(published.files(f"runs/*/{variable}/c.*")[0])
    assert published.run("--scheduler", cluster.address, "--full").code == 0
    assert_same_kernels(published.kernels(), last_night.kernels())


@damages
def test_a_damaged_chunk_of_bars_is_an_error(published, cluster, damage):
    damage(published.files("bars/tiles/*/close/c.*")[0])
    with pytest.raises(mqdist.StoreError, match="missing or damaged"):
        mqdist.open_bars(published.store).load()
    code, _, err = command("calibrate", published.catalog, "--full", "--scheduler", cluster.address)
    assert code == 3 and "mqdist ingest --full" in err
    assert len(published.files("runs/*")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["moments", "summary", "series"])
def test_a_damaged_cache_is_rebuilt_or_reported(tmp_path, cluster, undisturbed, entry):
    project = undisturbed.copy(tmp_path / "project")
    files = project.files(f"cache/*/{entry}-*")
    assert len(files) > 1
    for file in files:
        flip_a_bit(file)
    for file in project.files("cache/*/moments-*") if entry == "series" else ():
        file.unlink()  # or the series would not be read
    shutil.rmtree(project.files("runs/*")[-1])
    (project.store / "runs.json").unlink()

    outcome = project.run("--scheduler", cluster.address)
    if outcome.code:
        assert (entry, outcome.code) == ("series", 3) and "Run again" in outcome.err
        assert project.run("--scheduler", cluster.address).code == 0
    assert_same_kernels(project.kernels(), undisturbed.kernels())


@pytest.mark.slow
def test_a_second_run_stops_or_waits(tonight, cluster, undisturbed, tmp_path):
    with locked(Location.of(tonight.store)):
        code, _, err = tonight.run("--scheduler", cluster.address)
        assert code == tonight.summary["exit_code"] == 4 and "Another run is writing" in err
        tonight.configure("run = {wait = 0.1}")
        assert tonight.run("--scheduler", cluster.address).code == 4

    tonight.configure("run = {wait = 600}")
    with (
        tonight.fault("pause", "runs.json"),
        tonight.start(variables=cluster.variables) as first,
    ):
        tonight.paused(first)
        log = tmp_path / "second.log"
        with tonight.start(log=log, variables=cluster.variables) as second:
            logged(log, "(Waiting for the run that holds)", second)
            tonight.resume()
            assert finished(first).code == finished(second).code == 0
    assert "Nothing new" in log.read_text()
    assert_same_kernels(tonight.kernels(), undisturbed.kernels())


def test_a_newer_format_is_refused_and_left_alone(tonight):
    (tonight.store / "mqdist.json").write_text('{"format_version": 999}')
    before = tonight.files("**/*")
    for code, _, err in (tonight.run(), command("runs", tonight.store)):
        assert code == 3 and "format version 999" in err and "Upgrade" in err
    for opener in (mqdist.open_kernels, mqdist.open_bars):
        with pytest.raises(mqdist.StoreError, match="Upgrade"):
            opener(tonight.store)
    assert tonight.files("**/*") == before


def test_retention_keeps_the_latest_run(tonight, cluster, undisturbed):
    tonight.configure("run = {keep = 1}")
    assert tonight.run("--scheduler", cluster.address).code == 0
    assert [folder.name for folder in tonight.files("runs/*")] == [tonight.summary["run"]]
    assert_same_kernels(tonight.kernels(), undisturbed.kernels())
    tonight.configure("run = {keep = 0}")
    assert tonight.run().code == 2


class TestIndex:
    @pytest.fixture(autouse=True)
    def _store(self, tmp_path):
        (tmp_path / "mqdist.json").write_text('{"format_version": 1}')
        self.store, self.index = Location.of(tmp_path), tmp_path / "runs.json"

    def folder(self, day):
        return self.store / "runs" / f"202001{day:02}T000000.000Z"

    def publish(self, day, keep=None, backfill=False):
        name = self.folder(day).url.rpartition("/")[2]
        run = Run(name, f"2020-01-{day:02}", "pairs", "weighted", "settings", "inputs", backfill)
        with Runs.open(self.store).publishing(run, keep) as folder:
            (folder / "zarr.json").write(b"{}")

    def days(self):
        """Those of the listed runs, which must be all that there is."""
        runs = Runs.open(self.store).all
        assert (self.store / "runs").names() == sorted(run.name for run in runs)
        return [int(run.as_of[-2:]) for run in runs]

    @pytest.mark.parametrize("count", [1, 3])
    @pytest.mark.parametrize("content", [None, "", '{"runs": [{}]}'])
    def test_a_lost_index_loses_no_run(self, count, content):
        for day in range(1, count + 1):
            self.publish(day)
        self.index.unlink() if content is None else self.index.write_text(content)
        assert self.days() == [*range(1, count + 1)]
        self.publish(9)
        assert len(json.loads(self.index.read_text())["runs"]) == len(self.days()) == count + 1

    def test_an_old_copy_of_the_index_loses_no_run(self):
        self.publish(1)
        backup = self.index.read_text()
        self.publish(2)
        self.index.write_text(backup)
        self.publish(3)
        assert self.days() == [1, 2, 3]

    def test_killed_first_runs_are_neither_read_nor_in_the_way(self):
        for day in (1, 2):
            (self.folder(day) / "zarr.json").write(b"{}")
        assert Runs.open(self.store).latest is None
        self.publish(3)
        assert self.days() == [3]

    def test_what_is_no_run_is_left_alone(self):
        (notes := self.store / "runs" / "mine" / "notes.txt").write(b"mine")
        self.publish(1, keep=1)
        assert notes.read() == b"mine"

    def test_back_filled_runs_neither_expire_nor_displace_the_latest(self):
        for day in (1, 2, 3):
            self.publish(day, keep=2)
        self.publish(4, keep=1, backfill=True)
        assert self.days() == [3, 4]
        assert Runs.open(self.store).latest.as_of == "2020-01-03"
        self.publish(5, keep=1)
        assert self.days() == [4, 5]
