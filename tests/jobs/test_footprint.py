"""A job's size is known before it starts."""

import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist.cli.main import main
from mqdist.execution import memory, tasks
from mqdist.jobs import footprint
from mqdist.jobs.calibration import cost_of
from mqdist.jobs.scope import Scope
from mqdist.model.layout import Layout
from mqdist.schema.catalog import load_catalog
from mqdist.schema.settings import Model
from mqdist.store.bars import BarStore
from mqdist.store.location import Location
from tests.execution.support import TONIGHT, Project


def noise(assets):
    r = np.random.default_rng(0).standard_normal((assets, 25, 20))
    return xr.Dataset({"r": (("asset", "day", "minute"), r)}, {"asset": np.arange(assets)})


def test_fit_refuses_what_it_cannot_hold_and_each_remedy_works(monkeypatch):
    series = noise(30)
    monkeypatch.setattr(footprint, "memory_at_hand", lambda: 500e3)
    with pytest.raises(mqdist.InputError, match=r"900 cells and need .* MB .* 500.0 kB") as refusal:
        mqdist.fit(series, lags=3)
    most = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    kernels = mqdist.fit(series.isel(asset=slice(most)), lags=3)
    assert 0.2 * 500e3 < kernels.nbytes < 500e3
    with pytest.raises(mqdist.InputError, match="at hand"):
        mqdist.fit(series.isel(asset=slice(most + 1)), lags=3)
    assert 'layout = "factor" with factors = ["(market)"]' in str(refusal.value)
    mqdist.fit(series, lags=3, layout="factor", factors=["(market)"])


def test_the_size_of_a_cell_is_that_of_the_result():
    kernels = mqdist.fit(noise(3), lags=4)
    numbers = [v for v in kernels.data_vars.values() if "source" in v.dims and v.dtype != object]
    cell = footprint.CellBytes.of(Layout("ABC", Model(lags=4)), 20)
    assert 9 * cell.whole == sum(v.nbytes for v in numbers)


def test_a_run_is_refused_before_it_stores_anything_and_plan_warns(tmp_path, monkeypatch, capsys):
    project = Project.create(tmp_path)
    monkeypatch.setattr(footprint, "memory_at_hand", lambda: 5e3)
    code, _, err = project.run()
    assert code == 2 and "3 assets" in err and "5.0 kB is at hand" in err
    assert not project.files("bars/manifest.json") and not project.files("runs/*")
    assert main(["plan", str(project.catalog)]) == 0
    assert "would be refused" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": 7}, 7),
        ("0::/", {"memory.max": "max", "memory.low": 1}, np.inf),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5, "slurm/job/step/memory.max": "max"}, 5),
        ("3:cpu:/a\n4:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": 9}, 9),
    ],
)
def test_the_limit_of_a_container_or_batch_job(tmp_path, monkeypatch, membership, files, expected):
    for name, content in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.container_limit() == expected
    if sys.platform == "linux":
        assert (memory.memory_at_hand() == 0) == (expected < np.inf)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_limits_of_a_shell_count(flag):
    ask = "from mqdist.execution.memory import memory_at_hand; print(memory_at_hand())"
    command = ["bash", "-c", f'ulimit {flag} 300000; "$0" -c "{ask}"', sys.executable]
    assert 0 < float(subprocess.check_output(command)) < 300000 * 1024


@pytest.mark.parametrize("one_sum", [False, True])
def test_plan_counts_the_tasks_of_the_kernels(tmp_path, monkeypatch, one_sum):
    def cost():
        bars = BarStore.open(Location.of(project.store))
        return cost_of(Scope.of(load_catalog(project.catalog), bars))

    def counted(name):
        names.append(name)
        return unique_key(name)

    project, names, unique_key = Project.create(tmp_path), [], tasks.unique_key
    project.deliver(TONIGHT)
    mqdist.ingest(project.catalog)
    if one_sum:
        storage = cost().storage
        project.configure(f"run = {{moments_gb = {storage.size / len(storage.spans) / 1e9}}}")
    planned = cost()
    assert bool(planned.storage.settled) == one_sum
    monkeypatch.setattr(tasks, "unique_key", counted)
    mqdist.calibrate(project.catalog)
    assert planned.tasks - planned.groups == len(names)
