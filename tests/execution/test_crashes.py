"""Killed processes and full disks lose nothing."""

import os
import signal
import sys

import pytest
import xarray as xr

import mqdist
from tests.execution.support import (
    assert_same_kernels,
    family,
    finished,
    is_alive,
    started,
    wait_for,
)


def assert_recovers(project, cluster, undisturbed):
    """The next run finishes, with the same kernels, and clears up."""
    outcome = project.run("--scheduler", cluster.address)
    assert outcome.code == 0, outcome.err
    assert_same_kernels(project.kernels(), undisturbed.kernels())
    assert [f.parent for f in project.files("runs/*/run.json")] == project.files("runs/*")
    assert not project.files("probe-*") and not project.files("runs.json.*")


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(tonight, cluster, undisturbed):
    with (
        tonight.fault("pause", "cache/*/moments-*"),
        tonight.start(variables=cluster.variables) as driver,
    ):
        worker = tonight.paused(driver)
        assert worker in family(cluster.processes[1])
        worker.kill()
        outcome = finished(driver)
    assert outcome.code == 0, outcome.err
    xr.testing.assert_equal(tonight.kernels(), undisturbed.kernels())


IMPATIENT = """
import sys
from mqdist.cli.main import main
from mqdist.execution.cluster import _EMBEDDED
if __name__ == "__main__":
    _EMBEDDED["distributed.scheduler.worker-ttl"] = "8s"  # only to shorten the test
    sys.exit(main())
"""


@pytest.mark.slow
def test_a_frozen_worker_is_replaced(tonight, undisturbed):
    command = [sys.executable, "-c", IMPATIENT, "run", tonight.catalog, "--workers", 2]
    with tonight.fault("pause", "cache/*/moments-*"), started(command) as driver:
        (worker := tonight.paused(driver)).suspend()
        outcome = finished(driver)
    assert outcome.code == 0 and not is_alive(worker), outcome.err
    assert_same_kernels(tonight.kernels(), undisturbed.kernels())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("writing", "sums_were_finished"),
    [
        ("bars/pieces/*", False),
        ("bars/manifest.json", False),
        ("cache/*/summary-*", False),
        ("runs/*/status/c*", True),
        ("runs.json", True),
    ],
)
def test_a_killed_driver_leaves_the_last_run_and_the_next_resumes(
    tonight, cluster, last_night, undisturbed, writing, sums_were_finished
):
    with tonight.fault("pause", writing), tonight.start(variables=cluster.variables) as driver:
        tonight.paused(driver)
        driver.kill()
        driver.wait()
        xr.testing.assert_identical(tonight.kernels(), last_night.kernels())
        assert tonight.summary["outcome"] == "unfinished"
        assert mqdist.open_bars(tonight.store)["close"].notnull().all()
    assert_recovers(tonight, cluster, undisturbed)
    if sums_were_finished:
        assert tonight.summary["sums_computed"] == 0
        assert tonight.summary["sums_reused"] == undisturbed.summary["sums_computed"] > 0


@pytest.mark.slow
def test_a_driver_killed_while_it_deletes_old_runs_has_published(tonight, cluster, undisturbed):
    tonight.configure("run = {keep = 1}")
    with (
        tonight.fault("pause", tonight.files("runs/*")[0].relative_to(tonight.store).as_posix()),
        tonight.start(variables=cluster.variables) as driver,
    ):
        tonight.paused(driver).kill()
    assert_same_kernels(tonight.kernels(), undisturbed.kernels())
    assert "Nothing new" in tonight.run().out


@pytest.mark.slow
@pytest.mark.parametrize("writing", ["bars/tiles/*/close/c*", "cache/*/series-*"])
def test_a_killed_drivers_worker_may_write_after_the_next_run(
    tonight, cluster, client, undisturbed, writing
):
    with tonight.fault("pause", writing), tonight.start(variables=cluster.variables) as driver:
        assert tonight.paused(driver) in family(cluster.processes[1])
        driver.kill()
        driver.wait()
        mqdist.ingest(tonight.catalog)  # on an embedded cluster, as that worker is held up
        mqdist.calibrate(tonight.catalog)
    wait_for(lambda: not any(client.run(lambda dask_worker: dask_worker.active_keys).values()))
    assert_same_kernels(tonight.kernels(), undisturbed.kernels())
    bars, expected = (mqdist.open_bars(project.store) for project in (tonight, undisturbed))
    xr.testing.assert_equal(bars, expected)


@pytest.mark.slow
def test_a_killed_driver_takes_its_workers_along_and_keeps_their_sums(
    tonight, cluster, undisturbed
):
    def sums():
        return {f for f in tonight.files("cache/*/moments-*") if f.suffix != ".partial"}

    before = sums()
    with tonight.fault("pause", "cache/*/moments-*"), tonight.start("--workers", 2) as driver:
        tonight.paused(driver)
        wait_for(lambda: sums() - before, driver)  # from the other worker
        processes = family(driver)
        assert len(processes) >= 3
        driver.kill()
        wait_for(lambda: not any(map(is_alive, processes)))
    finished_sums = len(sums() - before)
    assert_recovers(tonight, cluster, undisturbed)
    assert tonight.summary["sums_reused"] == finished_sums
    assert tonight.summary["sums_computed"] > 0


@pytest.mark.slow
def test_a_first_ingest_that_was_killed_does_not_block_calibrate(
    fresh, cluster, client, last_night
):
    with (
        fresh.fault("pause", "bars/manifest.json"),
        fresh.start(variables=cluster.variables) as driver,
    ):
        fresh.paused(driver).kill()
    assert_same_kernels(mqdist.calibrate(fresh.catalog, client=client), last_night.kernels())


@pytest.mark.slow
def test_ctrl_c_exits_130_without_a_traceback(tonight, last_night):
    def as_on_a_terminal():
        os.setpgrp()
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background jobs ignore it

    with (
        tonight.fault("pause", "cache/*/moments-*"),
        tonight.start("--workers", 1, preexec_fn=as_on_a_terminal) as driver,
    ):
        tonight.paused(driver)
        os.killpg(driver.pid, signal.SIGINT)  # the workers get it too
        tonight.resume()
        outcome = finished(driver)
    assert outcome.code == 130
    assert "interrupted" in outcome.err and "Traceback" not in outcome.err
    assert len(tonight.files("runs/*")) == 1
    xr.testing.assert_identical(tonight.kernels(), last_night.kernels())


@pytest.mark.slow
@pytest.mark.parametrize(
    "writing",
    ["bars/pieces/*", "bars/manifest.json*", "cache/*/moments-*", "runs/*/K/c*", "runs.json*"],
)
def test_a_full_disk_exits_3_and_loses_nothing(tonight, cluster, last_night, undisturbed, writing):
    with tonight.fault("fill", writing), tonight.start(variables=cluster.variables) as driver:
        outcome = finished(driver)
    assert outcome.code == tonight.summary["exit_code"] == 3, outcome.err
    assert "No space left on device" in outcome.err and "Traceback" not in outcome.err
    xr.testing.assert_identical(tonight.kernels(), last_night.kernels())
    assert mqdist.open_bars(tonight.store)["close"].notnull().all()
    assert_recovers(tonight, cluster, undisturbed)
