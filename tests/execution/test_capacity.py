"""Clusters that start empty, grow, gain a wrong worker or lack memory."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import mqdist
from mqdist.execution.cluster import local_size
from mqdist.execution.pools import Threads, watched
from mqdist.execution.sizing import within_memory
from mqdist.execution.submit import run_calls
from mqdist.execution.tasks import in_threads, task
from mqdist.schema.progress import silent
from mqdist.store.location import Location
from tests.execution.support import LOOPBACK, installed_copy, started, wait_for

SECONDS = 90  # only a failing test waits this long
SHARED = {}  # between a test and its workers, which are threads


@contextmanager
def local(workers, **options):
    """A cluster within this process, its client, and a thread for a driver that might hang."""
    where = {"protocol": "tcp://", "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    where |= {"worker_dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    options = {"processes": False, "threads_per_worker": 1, "memory_limit": None} | options
    with (
        ThreadPoolExecutor() as driver,
        LocalCluster(n_workers=workers, **where, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client, driver


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_no_worker(fresh, last_night):
    with local(0) as (cluster, client, driver):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=100)
        kernels = driver.submit(mqdist.calibrate, fresh.catalog, client=client).result(SECONDS)
    xr.testing.assert_equal(kernels, last_night.kernels())


def meet():
    """Holds every worker that has a task until six have one."""
    SHARED["threads"].add(threading.get_ident())
    if len(SHARED["threads"]) == 6:
        SHARED["met"].set()
    return SHARED["met"].wait(SECONDS / 3)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["calls", "patches"])
def test_workers_that_join_during_a_stage_get_work(stage, tmp_path):
    def work(pool):
        def solve(_):
            return dask.compute(task("meet", meet), scheduler=pool)[0]

        if stage == "patches":
            return list(in_threads(solve, range(40), pool, stage, silent))
        return list(run_calls(pool, [partial(meet)] * 40, stage, silent))

    SHARED.update(threads=set(), met=threading.Event())
    with local(1) as (cluster, client, driver), watched(client, Location.of(tmp_path)) as pool:
        results = driver.submit(work, pool)
        wait_for(lambda: SHARED["threads"])
        cluster.scale(6)
        assert results.result(SECONDS) == [True] * 40


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["other source", "other disk"])
def test_a_late_worker_is_checked_before_it_writes(fresh, tmp_path, monkeypatch, fault):
    monkeypatch.chdir(fresh.folder)
    site = installed_copy(tmp_path / "site", edited=fault == "other source")
    if fault == "other disk":
        fresh.configure(store="/proc/self/cwd/store")  # another folder in each process
    with local(0) as (cluster, client, driver):
        run = driver.submit(mqdist.calibrate, fresh.catalog, client=client)
        wait_for(lambda: cluster.scheduler.tasks or run.done())
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        options = ["--host", LOOPBACK, "--no-nanny", "--dashboard-address", f"{LOOPBACK}:0"]
        message = "joined late " + ("has mqdist" if fault == "other source" else "cannot use")
        with (
            started([*worker, *options], tmp_path / "log", cwd=site),
            pytest.raises(mqdist.ClusterError, match=message),
        ):
            run.result(SECONDS)
    assert not fresh.store.exists() and not (site / "store").exists()


def test_a_worker_with_other_code_refuses_to_sum(monkeypatch):
    summing = task("moments", abs, -1)
    assert summing.compute(scheduler="synchronous") == 1
    monkeypatch.setattr("mqdist.schema.build._BUILD", "0.0+other")
    with pytest.raises(mqdist.ClusterError, match=r"has mqdist 0\.0\+other"):
        summing.compute(scheduler="synchronous")


def fail_first(number):
    if number == 0:
        raise mqdist.InputError("a bad file")
    SHARED["begun"].append(number)
    threading.Event().wait(0.2)
    SHARED["ended"].append(number)


@pytest.mark.parametrize("place", ["cluster", "threads"])
def test_a_failure_calls_off_waiting_calls_and_outlasts_running_ones(tmp_path, place):
    SHARED.update(begun=[], ended=[])
    calls = [partial(fail_first, number) for number in range(100)]
    with local(2) as (_, client, _), watched(client, Location.of(tmp_path)) as cluster:
        with pytest.raises(mqdist.InputError, match="a bad file"):
            list(run_calls(cluster if place == "cluster" else Threads(2), calls, "", silent))
        assert sorted(SHARED["begun"]) == sorted(SHARED["ended"])
    assert len(SHARED["begun"]) < 90 and not list(tmp_path.iterdir())


def test_each_worker_probes_the_store_with_a_file_of_its_own(fresh, monkeypatch):
    def write(location, *parts, **options):
        written.append(location.url)
        original(location, *parts, **options)

    written, original = [], Location.write
    monkeypatch.setattr(Location, "write", write)
    with local(3) as (_, client, _):
        mqdist.ingest(fresh.catalog, client=client)
    probes = [url for url in written if "probe-" in url.rpartition("/")[2]]
    assert len(set(probes)) == len(probes) > 3 and not fresh.files("probe-*")


@pytest.mark.slow
def test_workers_that_pause_for_memory_end_the_run_with_5(tonight, last_night, monkeypatch):
    def write(location, *parts, **options):
        if "/series-" in location.url:  # from here on, its memory counts against the worker
            cluster.workers[0].memory_manager.memory_pause_fraction = 0.8
            wait_for(lambda: not cluster.scheduler.running)
        original(location, *parts, **options)

    original = Location.write
    monkeypatch.setattr("mqdist.execution.pools.STALL_TIMEOUT", 1)
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        local(1, memory_limit="64MiB") as (cluster, _, driver),
        patch.object(Location, "write", write),
    ):
        run = driver.submit(tonight.run, "--scheduler", cluster.scheduler_address)
        code, _, err = run.result(SECONDS)
    assert code == 5 and "(64 MiB a thread)" in err and "--memory-limit" in err
    xr.testing.assert_identical(tonight.kernels(), last_night.kernels())
    assert tonight.run().code == 0  # the lock is free


@pytest.mark.parametrize(
    ("gib", "wanted", "expected"),
    [(6, None, 4), (64, None, 16), (6, 2, 2), (6, 9, 4), (0.75, 2, 1)],
)
def test_local_workers_fit_the_memory(monkeypatch, gib, wanted, expected):
    monkeypatch.setattr("dask.system.CPU_COUNT", 16)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: gib * 2**30)
    count, each = local_size(wanted)
    assert count == expected and count * each < gib * 2**30


def test_batches_are_cut_for_small_workers_without_parting_a_pair():
    equations = np.arange(2 * 510).reshape(-1, 2)
    for mib, parts in [(2048, 1), (560, 4), (384, 32)]:
        cut = within_memory(equations, 44e3, Threads(1, mib * 2**20))
        assert len(cut) == parts and all(len(part) % 2 == 0 for part in cut)
        np.testing.assert_array_equal(np.concatenate(cut), equations)


def test_cut_batches_give_the_same_kernels(fresh, last_night, monkeypatch):
    monkeypatch.setattr("mqdist.execution.sizing.LEAST_BATCH", 2)
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        local(1, memory_limit="384MiB") as (cluster, _, _),
    ):
        assert fresh.run("--scheduler", cluster.scheduler_address).code == 0
    assert fresh.summary["sums_computed"] > last_night.summary["sums_computed"]
    xr.testing.assert_allclose(fresh.kernels(), last_night.kernels(), rtol=1e-6, atol=1e-9)
