"""Finding a cluster, checking it, and the embedded one."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import mqdist
from mqdist.execution.cluster import _ALLOCATOR
from tests.execution.conftest import trusting
from tests.execution.support import (
    LOOPBACK,
    RECIPES,
    assert_same_kernels,
    family,
    finished,
    listening,
    logged,
    simulated,
    started,
)

ALLOCATOR = {name: str(value) for name, value in _ALLOCATOR.items()}


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_the_plain_host_recipe_gives_encrypted_single_threaded_workers(cluster, client):
    assert list(client.nthreads().values()) == [1, 1]
    assert all(a.startswith(f"tls://{LOOPBACK}:") for a in [cluster.address, *client.nthreads()])
    for variables in client.run(lambda: psutil.Process().environ()).values():
        assert ALLOCATOR.items() <= variables.items()
    processes = [member for process in cluster.processes for member in family(process)]
    assert {address.ip for address in listening(processes)} == {LOOPBACK}
    with build_opener(ProxyHandler({})).open(cluster.dashboard) as page:
        assert b"Dask Diagnostic UI" in page.read()


@pytest.mark.slow
@pytest.mark.parametrize("given", ["address", "file"])
@pytest.mark.parametrize("through", ["option", "environment"])
def test_each_way_to_name_a_scheduler_uses_it(
    fresh, cluster, client, last_night, monkeypatch, given, through
):
    scheduler, before = getattr(cluster, given), tasks_run(client)
    if through == "environment":
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", str(scheduler))
    outcome = fresh.run(*["--scheduler", scheduler] * (through == "option"))
    assert outcome.code == 0, outcome.err
    assert tasks_run(client) > before
    xr.testing.assert_equal(fresh.kernels(), last_night.kernels())


def test_a_client_does_the_work_and_stays_open(fresh, client, last_night):
    start = tasks_run(client)
    assert_same_kernels(mqdist.calibrate(fresh.catalog, client=client), last_night.kernels())
    assert tasks_run(client) > start
    series = simulated()[["r"]]
    for given in (series, series.chunk(day=100)):
        before = tasks_run(client)
        assert_same_kernels(mqdist.fit(given, lags=5, client=client), mqdist.fit(series, lags=5))
        assert tasks_run(client) > before
    lazy = mqdist.open_kernels(fresh.store)["K"]
    xr.testing.assert_equal(lazy.compute(scheduler=client), last_night.kernels()["K"])


def test_what_is_no_open_client_is_refused(fresh, cluster):
    with Client(cluster.address, set_as_default=False) as closed:
        pass
    for given in (closed, cluster.address):
        with pytest.raises(mqdist.InputError, match="open dask"):
            mqdist.calibrate(fresh.catalog, client=given)


def assert_refused(project, scheduler, reason):
    outcome = project.run("--scheduler", scheduler)
    assert outcome.code == project.summary["exit_code"] == 5
    assert reason in outcome.err
    assert not project.store.exists()


@pytest.mark.parametrize("process", ["Worker", "The scheduler"])
def test_another_version_is_refused_before_any_work(fresh, cluster, client, process):
    def claim(version):
        __import__("mqdist").__version__ = version

    def claim_there(version):
        if process == "Worker":
            return client.run(claim, version, workers=[max(client.nthreads())])
        return client.run_on_scheduler(claim, version)

    claim_there("0.0.0")
    try:
        assert_refused(fresh, cluster.address, "has mqdist 0.0.0")
    finally:
        claim_there(mqdist.__version__)
    assert fresh.summary["error"].startswith(process)


def test_workers_that_do_not_see_the_store_are_refused(fresh, cluster, monkeypatch):
    monkeypatch.chdir(fresh.folder)
    fresh.configure(store="/proc/self/cwd/store")  # another folder in each process
    assert_refused(fresh, cluster.address, "does not see the driver's files")


def test_a_scheduler_without_workers_is_given_up_on(fresh, monkeypatch):
    monkeypatch.setattr("mqdist.execution.pools.WORKER_TIMEOUT", 0.2)
    with LocalCluster(n_workers=0, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0") as empty:
        assert_refused(fresh, empty.scheduler_address, "no worker for 0.2 s")


def test_a_driver_without_the_certificates_is_refused(fresh, hosts, tmp_path):
    subprocess.run([RECIPES / "hosts/make-certificates.sh", tmp_path / "other"], check=True)
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        assert_refused(fresh, hosts.address, "TLS settings")
        assert_refused(fresh, hosts.address.replace("tls:", "tcp:"), "TLS settings")
        with trusting(tmp_path / "other"):
            assert_refused(fresh, hosts.address, "TLS settings")


@pytest.mark.parametrize("content", [None, "", "{}"])
def test_a_missing_or_wrong_scheduler_file_is_refused(fresh, tmp_path, content):
    if content is not None:
        (tmp_path / "scheduler.json").write_text(content)
    assert_refused(fresh, tmp_path / "scheduler.json", "is no scheduler file")


def test_an_unreachable_scheduler_exits_5_in_one_line(fresh):
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{held.getsockname()[1]}"
        variables = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "0.2s"}
        with fresh.start("--scheduler", address, variables=variables) as driver:
            code, _, err = finished(driver)
    assert code == 5
    assert err.startswith(f"mqdist: error: Cannot connect to the scheduler {address}")
    assert err.count("\n") == 1


@pytest.fixture
def doomed(certificates, tmp_path):
    """A scheduler and a worker for one test, which may kill them."""
    log, variables = tmp_path / "scheduler.log", {"DASK_CONFIG": certificates}
    ports = ["--port", 0, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    with started([RECIPES / "hosts/scheduler.sh", LOOPBACK, *ports], log, variables) as scheduler:
        address = logged(log, r"Scheduler at: +(\S+)\n", scheduler)
        alone = ["--host", LOOPBACK, "--no-nanny", "--nworkers", 1]
        command = [RECIPES / "hosts/worker.sh", address, *alone]
        with started(command, tmp_path / "worker.log", variables) as worker:
            logged(log, "(Register worker)", worker)
            yield address, scheduler


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_run_with_5(tonight, doomed, certificates, last_night):
    address, scheduler = doomed
    with (
        tonight.fault("pause", "cache/*/moments-*"),
        tonight.start("--scheduler", address, variables={"DASK_CONFIG": certificates}) as driver,
    ):
        tonight.paused(driver)
        scheduler.kill()
        code, _, err = finished(driver)
    assert code == 5, err
    assert "The cluster lost the work" in err and "Traceback" not in err, err
    xr.testing.assert_identical(tonight.kernels(), last_night.kernels())


@pytest.mark.slow
def test_losing_every_worker_ends_the_run_with_5(tonight, doomed, certificates, monkeypatch):
    monkeypatch.setattr("mqdist.execution.pools.WORKER_TIMEOUT", 1)
    with (
        trusting(certificates),
        ThreadPoolExecutor() as pool,
        tonight.fault("pause", "cache/*/moments-*"),
    ):
        pool.submit(lambda: tonight.paused(None).kill())
        code, _, err = tonight.run("--scheduler", doomed[0])
    assert code == 5 and "no worker for 1 s" in err, err


@pytest.mark.slow
def test_embedded_processes_listen_on_loopback_and_log_only_progress(fresh, cluster, last_night):
    # --workers overrules the scheduler and the TLS settings of the environment.
    with (
        fresh.fault("pause", "cache/*/summary-*"),
        fresh.start("--workers", 2, variables=cluster.variables) as driver,
    ):
        worker = fresh.paused(driver)
        assert worker in family(driver)[1:]
        assert ALLOCATOR.items() <= worker.environ().items()
        assert listening([worker])
        assert {address.ip for address in listening(family(driver))} == {LOOPBACK}
        fresh.resume()
        code, _, err = finished(driver)
    assert code == 0, err
    assert {line.split()[1] for line in err.splitlines()} == {"INFO"}, err
    xr.testing.assert_equal(fresh.kernels(), last_night.kernels())


SMALL_JOB = """
import sys
from mqdist.cli.main import main
print(main(sys.argv[1:]), "distributed" in sys.modules)
"""


def test_a_small_job_starts_no_process_and_no_scheduler(fresh, last_night):
    with (
        fresh.fault("pause", "cache/*/moments-*"),
        started([sys.executable, "-c", SMALL_JOB, "run", fresh.catalog]) as driver,
    ):
        assert [fresh.paused(driver)] == family(driver)
        fresh.resume()
        assert finished(driver).out.endswith("0 False\n")
    xr.testing.assert_equal(fresh.kernels(), last_night.kernels())


@pytest.mark.parametrize("stage", ["FILE_BYTES", "CELL_MINUTES"])
def test_a_large_stage_starts_the_embedded_cluster(fresh, monkeypatch, stage):
    def refuse(workers, processes):
        raise mqdist.ClusterError(f"asked for {workers=}, {processes=}")

    monkeypatch.setattr(f"mqdist.execution.crew.SMALL_{stage}", 1000)
    monkeypatch.setattr("mqdist.execution.cluster._embedded", refuse)
    assert "workers=None, processes=True" in fresh.run().err
    assert bool(fresh.files("bars/manifest.json")) == (stage == "CELL_MINUTES")


UNGUARDED_SCRIPT = """
import asyncio, sys
import mqdist

async def notebook_cell():
    return mqdist.calibrate(sys.argv[1], full=True)

first, second = mqdist.calibrate(sys.argv[1]), asyncio.run(notebook_cell())
print(first.attrs["run"] < second.attrs["run"], first["K"].equals(second["K"]))
"""


@pytest.mark.slow
def test_embedded_threads_need_no_main_guard_and_work_silently_in_an_event_loop(fresh, last_night):
    (script := fresh.folder / "script.py").write_text(UNGUARDED_SCRIPT)
    with (
        fresh.fault("pause", "cache/*/summary-*"),
        started([sys.executable, script, fresh.catalog]) as driver,
    ):
        assert fresh.paused(driver).pid == driver.pid
        assert not listening(family(driver))
        fresh.resume()
        assert finished(driver) == (0, "True True\n", "")
    assert_same_kernels(fresh.kernels(), last_night.kernels())
