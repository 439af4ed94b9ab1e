"""The process that compiles beside a first run."""

import shutil
import sys

import psutil
import pytest

from mqdist.execution.crew import Crew
from mqdist.jobs.head_start import head_start
from mqdist.model.code_cache import folder_for
from mqdist.schema.settings import Model
from mqdist.store.location import Location
from tests.execution.support import finished, started

AFTER_THE_HELPER = """
import psutil, sys, mqdist
from mqdist.estimation.memory.features import _mean_rows
from mqdist.jobs.head_start import Model, accumulate, head_start
from mqdist.model.kernels import _rank_one

with head_start(Model(memory=True)):
    (helper,) = psutil.Process().children()
    assert helper.wait() == 0
with head_start(Model(memory=True)):
    assert not psutil.Process().children()
mqdist.calibrate(sys.argv[1])
for loop in (accumulate, _mean_rows, _rank_one):
    print(len(loop.stats.cache_hits), len(loop.stats.cache_misses))
"""


@pytest.mark.slow
def test_the_helper_compiles_what_a_job_then_uses(fresh, tmp_path, last_night):
    fresh.catalog.write_text(fresh.catalog.read_text().replace("lags =", "memory = true, lags ="))
    # Only the helper's own work has to be cold.
    cold = shutil.ignore_patterns("mqdist.estimation.*", "mqdist.model.kernels-*")
    shutil.copytree(
        folder_for("mqdist.model.kernels").parent, tmp_path / "compiled/mqdist", ignore=cold
    )
    command = [sys.executable, "-c", AFTER_THE_HELPER, fresh.catalog]
    with started(command, variables={"NUMBA_CACHE_DIR": tmp_path / "compiled"}) as process:
        code, out, err = finished(process)
    assert (code, out) == (0, "1 0\n" * 3), err


def test_the_helper_ends_with_a_job_that_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("mqdist.jobs.head_start.never_compiled", lambda loop: True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    others = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), head_start(Model()):
        (helper,) = set(psutil.Process().children()) - others
        raise KeyboardInterrupt
    assert not helper.is_running() and not list(tmp_path.rglob("*accumulate*.nbc"))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"processes": True}, True),
        ({"processes": False}, False),
        ({"processes": True, "workers": 1}, False),
        ({"processes": True, "scheduler": "tcp://127.0.0.1:1"}, False),
    ],
)
def test_only_a_local_job_that_may_start_processes_has_a_helper(
    tmp_path, monkeypatch, options, expected
):
    monkeypatch.setattr("mqdist.execution.crew._cores", lambda: 2)
    assert Crew(Location.of(tmp_path), **options).has_spare_core() == expected
