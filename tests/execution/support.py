"""Tiny projects, and the real processes that the tests run on them."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import xarray as xr

import mqdist
from mqdist.cli.main import main

RECIPES = Path(__file__).parents[2] / "cluster"
FAULTS = Path(__file__).parent / "faults"
# No S3 client may look for credentials beyond the tests' own.
NO_METADATA = {"AWS_EC2_METADATA_DISABLED": "true"}
LOOPBACK = "127.0.0.1"
PATIENCE = 300  # seconds; only a failing test waits this long
ASSETS = ["A", "B", "C"]
# The second delivery spans more than a year, so that it is summed in several parts.
HISTORY, TONIGHT = slice(0, 40), slice(40, 330)
CATALOG = """\
store = "{store}"
session = {{start = "10:00", end = "11:00"}}
source = [{{files = "bars/*.parquet", timezone = "America/New_York"}}]
prepare = {{window = 10}}
model = {{lags = 5}}
"""


def wait_for(condition, process=None):
    """The condition's first true value. Fails at once if the process that should cause it ends."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def environment(**variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("DASK_", "MALLOC_"))}
    return inherited | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(FAULTS),
        **{name: str(value) for name, value in variables.items()},
    }


def installed_copy(folder, *, edited=False):
    """A process that starts in this folder imports the copy."""
    shutil.copytree(Path(mqdist.__file__).parent, folder / "mqdist")
    if edited:
        (source,) = folder.rglob("simd.py")
        source.write_text(source.read_text() + "NEXT_RELEASE = True\n")
    return folder


def family(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening(processes):
    sockets = (socket for process in processes for socket in process.net_connections())
    return [socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN]


@contextmanager
def started(command, log=None, variables=None, **options):
    """A process that does not outlive the block. Its output goes to `log`, or else to pipes."""
    output = log.open("w") if log else subprocess.PIPE
    options = {"stdout": output, "stderr": output, "text": True} | options
    env = environment(**variables or {})
    with subprocess.Popen(list(map(str, command)), env=env, **options) as process:
        if log:
            output.close()
        try:
            yield process
        finally:
            for member in family(process) if process.poll() is None else ():
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def logged(log, pattern, process):
    """What the pattern's group matches, once the process has logged it."""
    return wait_for(lambda: re.search(pattern, log.read_text()), process)[1]


@dataclass
class S3Server:
    """See faults/s3_server.py."""

    folder: Path
    url: str

    @classmethod
    @contextmanager
    def started(cls, folder, host=LOOPBACK, prefix=()):
        server = [*prefix, sys.executable, FAULTS / "s3_server.py", host, 0, folder]
        with started(server, folder / "s3.log", NO_METADATA) as process:
            yield cls(
                folder, logged(folder / "s3.log", r"Running on (http://[\d.]+:\d+)\s", process)
            )

    @contextmanager
    def fault(self, request, **answer):
        (self.folder / "held").write_text("")
        rule = {"id": uuid.uuid4().hex, "request": request, **answer}
        (self.folder / "next.json").write_text(json.dumps(rule))
        (self.folder / "next.json").replace(self.folder / "rule.json")
        try:
            yield
        finally:
            (self.folder / "rule.json").unlink()

    def held(self, process=None):
        """The address whose request is being held, once there is one."""
        return wait_for((self.folder / "held").read_text, process)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def finished(process):
    out, err = process.communicate(timeout=PATIENCE)
    return Outcome(process.returncode, out, err)


def command(*arguments):
    """The command line, in this process."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        code = main(list(map(str, arguments)))
    return Outcome(code, out.getvalue(), err.getvalue())


@cache
def simulated():
    process = mqdist.Process.exponential(
        np.ones(3), n_H=0.3 * np.eye(3) + 0.05, beta=0.5, lags=5, assets=ASSETS
    )
    return mqdist.simulate(process, days=TONIGHT.stop, minutes=60, bars=True, seed=1)


@dataclass
class Project:
    """A folder with vendor files, a catalog and a store."""

    folder: Path

    def __post_init__(self):
        self.catalog, self.store = self.folder / "catalog.toml", self.folder / "store"
        self.options = None
        self._run = ["run", self.catalog, "--summary", self.folder / "summary.json"]

    @classmethod
    def create(cls, folder):
        (folder / "bars").mkdir(parents=True)
        project = cls(folder)
        project.configure()
        project.deliver(HISTORY)
        return project

    def copy(self, folder):
        return Project(shutil.copytree(self.folder, folder))

    def configure(self, more="", store="store"):
        self.catalog.write_text(CATALOG.format(store=store) + more)

    def store_at(self, url, options, more=""):
        lines = "".join(f'{name} = "{value}"\n' for name, value in options.items())
        self.configure(f"{more}\n[storage_options]\n{lines}", store=url)
        self.store, self.options = url, options

    def deliver(self, days, stretch=1):
        """A `stretch` other than 1 multiplies each return, as a vendor's correction might."""
        bars = simulated()[["open", "high", "low", "close"]].isel(day=days)
        if stretch != 1:
            first = bars["open"].isel(minute=0, drop=True)
            bars = first * (bars / first) ** stretch
        rows = bars.to_dataframe().reset_index().rename(columns={"asset": "symbol"})
        rows["timestamp"] = rows.pop("day") + pd.to_timedelta(600 + rows.pop("minute"), unit="min")
        rows.to_parquet(self.folder / "bars" / f"{days.start}.parquet")

    def run(self, *options):
        return command(*self._run, *options)

    def start(self, *options, prefix=(), **keywords):
        """`mqdist run` as a process of its own."""
        return started([*prefix, sys.executable, "-m", "mqdist", *self._run, *options], **keywords)

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def kernels(self):
        return mqdist.open_kernels(self.store, storage_options=self.options).load(
            scheduler="synchronous"
        )

    def bars(self):
        return mqdist.open_bars(self.store, storage_options=self.options).load(
            scheduler="synchronous"
        )

    def files(self, pattern):
        return sorted(self.store.glob(pattern))

    @contextmanager
    def fault(self, action, pattern):
        """See faults/sitecustomize.py. A paused process goes on when the block ends."""
        (self.folder / "fault.json").write_text(json.dumps({"action": action, "pattern": pattern}))
        try:
            yield
        finally:
            self.resume()

    def resume(self):
        (self.folder / "resume").touch()
        (self.folder / "reached").unlink(missing_ok=True)
        (self.folder / "next.json").write_text('{"action": "none", "pattern": ""}')
        (self.folder / "next.json").replace(self.folder / "fault.json")

    def paused(self, driver):
        """The process that the fault has paused, once there is one."""
        wait_for((self.folder / "reached").is_symlink, driver)
        return psutil.Process(int(os.readlink(self.folder / "reached")))


def assert_same_kernels(found, expected):
    """Stored sums are added in another order than fresh ones, which changes the last bits."""
    assert (expected["status"] == "ok").all()
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
