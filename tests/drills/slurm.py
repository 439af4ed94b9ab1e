"""The SLURM recipe on a real SLURM of one node."""

import os
import sys
from contextlib import ExitStack

from tests.drills.twins import Twins, sh
from tests.execution.support import RECIPES, finished, logged, started, wait_for

# The node claims the cores and memory of two of the recipe's jobs, so that two more stay queued.
CONFIGURATION = """\
ClusterName=drill
SlurmctldHost=localhost
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir=/run/slurmd
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=localhost CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def drill(folder, _):
    twins = Twins(folder)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    # SLURM and Dask both look for an interface that has an address and a route.
    sh("ip link add slurm up type bridge")
    sh("ip address add 10.78.0.1/24 dev slurm")
    os.mkdir("/run/munge")
    sh("mungekey --create --keyfile /run/munge/key")
    files = [f"--{name}-file=/run/munge/{name}" for name in ("key", "pid", "seed")]
    sh(RECIPES / "hosts/make-certificates.sh", folder / "tls")
    # The recipe as it is, except for the size of a job.
    recipe = (RECIPES / "slurm/run.py").read_text()
    assert "JOBS, CORES = 4, 16" in recipe
    (folder / "run.py").write_text(recipe.replace("JOBS, CORES = 4, 16", "JOBS, CORES = 4, 1"))

    with ExitStack() as stack:
        munge = stack.enter_context(started(["munged", "-F", "-f", *files], folder / "munge.log"))
        wait_for(lambda: os.path.exists("/run/munge/munge.socket.2"), munge)
        for daemon in ("slurmctld", "slurmd"):
            process = stack.enter_context(started([daemon, "-D"], folder / f"{daemon}.log"))
            logged(folder / f"{daemon}.log", "(started)", process)
        wait_for(lambda: "idle" in sh("sinfo -h"), process)
        yield sh("sinfo --version").strip()

        def recipe_run():
            command = [sys.executable, folder / "run.py", twins.struck.catalog]
            return started(command, variables={"DASK_CONFIG": folder / "tls"}, cwd=folder)

        def check(driver):
            outcome = finished(driver)
            assert outcome.code == 0 and "Traceback" not in outcome.err, outcome
            twins.assert_caught_up()
            wait_for(lambda: not sh("squeue -h"))

        with recipe_run() as driver:
            check(driver)
        yield "the recipe published the undisturbed kernels, and left no job in the queue"

        twins.next_night(200)
        with ExitStack() as night:
            with twins.struck.fault("pause", "cache/*/moments-*"):
                driver = night.enter_context(recipe_run())
                twins.struck.paused(driver)
                running = sh("squeue -h -t running -o %i").split()
                sh("scancel --signal=KILL --full", *running)
            check(driver)
        yield f"{len(running)} running jobs were cancelled in mid-run, and queued ones finished it"
