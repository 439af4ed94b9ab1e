"""The recipes that need more than one machine has, checked as far as is possible without it."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import dask
import jsonschema
import pytest
import xarray as xr
import yaml
from distributed import Security

from mqdist.cli.main import parser
from mqdist.execution.cluster import _ALLOCATOR, WORKER_TTL
from tests.execution.support import LOOPBACK, RECIPES, environment

ALLOCATOR = " ".join(f"{name}={value}" for name, value in _ALLOCATOR.items())
DASK_JOB = yaml.safe_load((RECIPES / "kubernetes/daskjob.yaml").read_text())


@pytest.mark.parametrize("recipe", ["hosts/worker.sh", "slurm/run.py", "kubernetes/Dockerfile"])
def test_workers_get_the_allocator_settings_of_the_embedded_cluster(recipe):
    assert ALLOCATOR in (RECIPES / recipe).read_text()


def test_each_recipe_gives_up_on_a_frozen_worker_as_the_embedded_cluster_does(client):
    seconds = dask.utils.parse_timedelta(WORKER_TTL)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.worker_ttl) == seconds
    with patch("dask_jobqueue.SLURMCluster", dict):
        slurm = runpy.run_path(str(RECIPES / "slurm/run.py"))["slurm_cluster"]()
    assert slurm["scheduler_options"]["worker_ttl"] == WORKER_TTL
    (pod,) = DASK_JOB["spec"]["cluster"]["spec"]["scheduler"]["spec"]["containers"]
    given = dask.config.collect_env({entry["name"]: entry["value"] for entry in pod["env"]})
    assert dask.config.get("distributed.scheduler.worker-ttl", config=given) == WORKER_TTL


def test_certificates_are_private_and_never_replaced(certificates):
    assert [key.name for key in certificates.glob("*.key")] == ["mqdist.key"]
    assert (certificates / "mqdist.key").stat().st_mode & 0o077 == 0
    again = subprocess.run([RECIPES / "hosts/make-certificates.sh", certificates])
    assert again.returncode == 1


SBATCH = """#!/bin/sh
bash -c "$(cat "$1")" >/dev/null 2>&1 &
echo "Submitted batch job $!"
"""


@pytest.mark.slow
def test_the_slurm_recipe_runs_when_sbatch_starts_its_script_here(
    fresh, cluster, last_night, tmp_path, monkeypatch
):
    for name, script in {"sbatch": SBATCH, "scancel": '#!/bin/sh\nkill "$1" || true\n'}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    recipe = runpy.run_path(str(RECIPES / "slurm/run.py"))
    slurm = recipe["slurm_cluster"](
        cores=1,
        processes=1,
        interface="lo",
        scheduler_options={"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"},
    )
    script = slurm.job_script()
    assert "#SBATCH --cpus-per-task=1" in script and f"export {ALLOCATOR}" in script
    assert f"tls://{LOOPBACK}:" in script and "--nthreads 1" in script
    assert recipe["run"](slurm, [str(fresh.catalog)], jobs=1) == 0
    xr.testing.assert_equal(fresh.kernels(), last_night.kernels())


def _closed(schema):
    """Kubernetes drops unknown keys silently; here they are errors."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    return closed | {"additionalProperties": False} if "properties" in schema else closed


@pytest.mark.skipif(not find_spec("dask_kubernetes"), reason="needs dask-kubernetes")
def test_the_dask_job_follows_the_operators_schema():
    package = Path(find_spec("dask_kubernetes").origin).parent
    definition = yaml.safe_load(next(package.rglob("crds/daskjob.yaml")).read_text())["spec"]
    (version,) = definition["versions"]
    assert DASK_JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(_closed(schema)).validate(DASK_JOB["spec"])


def test_each_pod_has_a_valid_command_and_certificates(certificates):
    from distributed.cli import dask_scheduler, dask_worker

    cluster = DASK_JOB["spec"]["cluster"]["spec"]
    pods = {"client": DASK_JOB["spec"]["job"], **{r: cluster[r] for r in ("scheduler", "worker")}}
    for role, pod in pods.items():
        (container,) = pod["spec"]["containers"]
        words = container["command"] + container.get("args", [])
        if role == "client":
            parser().parse_args(words[1:])
        else:
            cli = dask_worker if role == "worker" else dask_scheduler
            assert not cli.main.make_context(role, words[2:]).params["preload_argv"]
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert set(mounts) == {volume["name"] for volume in pod["spec"]["volumes"]}
        variables = {
            entry["name"]: entry["value"].replace(f"{mounts['tls']}/", f"{certificates}/")
            for entry in container["env"]
        }
        with dask.config.set(
            dask.config.merge(dask.config.config, dask.config.collect_env(variables))
        ):
            settings = Security().get_connection_args(role)
        assert settings["require_encryption"] is True and settings["ssl_context"]


def test_a_worker_pod_may_use_all_of_its_memory_on_a_large_node():
    from distributed.cli import dask_worker
    from distributed.worker_memory import parse_memory_limit

    (container,) = DASK_JOB["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"]
    given = dask_worker.main.make_context("worker", container["args"]).params
    pod = dask.utils.parse_bytes(container["resources"]["limits"]["memory"])
    with patch("distributed.system.MEMORY_LIMIT", pod):
        limit = parse_memory_limit(given["memory_limit"], given["nthreads"], 16, logger=None)
    assert limit == pod >= 2**30


def test_the_cron_job_may_submit_the_dask_job():
    parts = yaml.safe_load_all((RECIPES / "kubernetes/nightly.yaml").read_text())
    kinds = {part["kind"]: part for part in parts}
    pod = kinds["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    binding, (rule,) = kinds["RoleBinding"], kinds["Role"]["rules"]
    account = kinds["ServiceAccount"]["metadata"]["name"]
    assert pod["serviceAccountName"] == binding["subjects"][0]["name"] == account
    assert binding["roleRef"]["name"] == kinds["Role"]["metadata"]["name"]
    assert rule["apiGroups"] == [DASK_JOB["apiVersion"].partition("/")[0]]


def test_the_crontab_line_is_silent_unless_the_run_fails(published):
    (published.folder / "venv").symlink_to(Path(sys.executable).parents[1])
    line = (RECIPES / "nightly/crontab").read_text().splitlines()[-1]
    job = line.split(maxsplit=5)[-1].replace("/srv/mqdist", shlex.quote(str(published.folder)))

    def mailed():
        return subprocess.check_output(job, shell=True, env=environment(), text=True)

    assert mailed() == "" and published.summary["outcome"] == "nothing new"
    published.catalog.unlink()
    assert mailed().startswith("mqdist ended with code 2")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_service_and_timer(tmp_path):
    units = [tmp_path / name for name in ("mqdist.service", "mqdist.timer")]
    for unit in units:
        text = (RECIPES / "nightly" / unit.name).read_text()
        unit.write_text(text.replace("/srv/mqdist/venv/bin", str(Path(sys.executable).parent)))
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert checked.returncode == 0 and "mqdist" not in checked.stderr, checked.stderr
    parser().parse_args(re.search("ExecStart=(.*)", units[0].read_text())[1].split()[1:])
