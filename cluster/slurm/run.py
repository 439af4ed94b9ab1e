"""Run the job on workers that SLURM starts, and release them afterwards.

python run.py CATALOG [options of mqdist run]
"""

import sys
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import Security

from mqdist.cli.main import main

JOBS, CORES = 4, 16


def slurm_cluster(**overrides: Any) -> SLURMCluster:
    """Set the queue, account and interface here, or in ~/.config/dask/jobqueue.yaml."""
    settings = {
        "job_name": "mqdist",
        "cores": CORES,
        "processes": CORES,  # one thread each
        "memory": f"{2 * CORES}GiB",
        "walltime": "04:00:00",
        # Keep freed arrays in the process: faulting their pages in again is slow.
        "job_script_prologue": [
            "export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=16777216"
        ],
        "security": Security(),  # the certificates of hosts/make-certificates.sh
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        # With this worker_ttl, a frozen worker is restarted within two minutes.
        "scheduler_options": {"dashboard_address": "127.0.0.1:8787", "worker_ttl": "40s"},
    }
    return SLURMCluster(**settings | overrides)


def run(cluster: SLURMCluster, arguments: list[str], jobs: int = JOBS) -> int:
    with cluster:
        cluster.scale(jobs=jobs)
        cluster.wait_for_workers(1)  # the queue may take longer than mqdist waits
        return main(["run", *arguments, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(run(slurm_cluster(), sys.argv[1:]))
