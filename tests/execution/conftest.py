"""One cluster, started by the plain-host recipe, and one published store serve all the tests."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dask
import pytest
import yaml
from distributed import Client

from tests.execution.support import (
    LOOPBACK,
    NO_METADATA,
    RECIPES,
    TONIGHT,
    Project,
    logged,
    started,
)

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


class Cluster(NamedTuple):
    address: str
    file: Path
    dashboard: str
    certificates: Path
    processes: list[subprocess.Popen]

    @property
    def variables(self):
        """What the environment of a driver needs."""
        return {"DASK_CONFIG": self.certificates, "DASK_SCHEDULER_ADDRESS": self.address}


@contextmanager
def trusting(certificates):
    """What DASK_CONFIG does for a new process, in this one."""
    comm = yaml.safe_load((certificates / "mqdist-tls.yaml").read_text())["distributed"]["comm"]
    merged = dask.config.merge(dask.config.get("distributed.comm"), comm)
    with dask.config.set({"distributed.comm": merged}):
        yield


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    subprocess.run([RECIPES / "hosts/make-certificates.sh", folder], check=True)
    return folder


@pytest.fixture(scope="session")
def hosts(tmp_path_factory, certificates):
    folder = tmp_path_factory.mktemp("cluster")
    file, log = folder / "scheduler.json", folder / "scheduler.log"
    variables = {"DASK_CONFIG": certificates, "DASK_TEMPORARY_DIRECTORY": folder, **NO_METADATA}
    ports = ["--port", 0, "--dashboard-address", f"{LOOPBACK}:0", "--scheduler-file", file]
    with started([RECIPES / "hosts/scheduler.sh", LOOPBACK, *ports], log, variables) as scheduler:
        address = logged(log, r"Scheduler at: +(\S+)\n", scheduler)
        dashboard = logged(log, r"dashboard at: +(\S+)\n", scheduler)
        command = [RECIPES / "hosts/worker.sh", address, "--host", LOOPBACK, "--nworkers", 2]
        with started(command, folder / "workers.log", variables) as workers:
            logged(log, r"(?s)(Register worker.*){2}", workers)
            yield Cluster(address, file, dashboard, certificates, [scheduler, workers])


@pytest.fixture
def cluster(hosts):
    with trusting(hosts.certificates):
        yield hosts


@pytest.fixture
def client(cluster):
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


def _run(project, hosts):
    with trusting(hosts.certificates):
        outcome = project.run("--scheduler", hosts.address)
    assert outcome.code == 0, outcome.err
    return project


@pytest.fixture(scope="session")
def last_night(tmp_path_factory, hosts):
    return _run(Project.create(tmp_path_factory.mktemp("last-night")), hosts)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, hosts, last_night):
    """What `tonight` becomes if nothing goes wrong."""
    project = last_night.copy(tmp_path_factory.mktemp("undisturbed") / "project")
    project.deliver(TONIGHT)
    return _run(project, hosts)


@pytest.fixture
def fresh(tmp_path):
    """Files, and no store yet."""
    return Project.create(tmp_path / "fresh")


@pytest.fixture
def published(tmp_path, last_night):
    """A store with one run, and nothing new."""
    return last_night.copy(tmp_path / "published")


@pytest.fixture
def tonight(published):
    """A store with one run, and a new file."""
    published.deliver(TONIGHT)
    return published
