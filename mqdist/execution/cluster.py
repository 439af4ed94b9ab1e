"""Find a Dask cluster, or start one that fits this machine."""

import json
import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from mqdist.execution.memory import container_limit
from mqdist.schema.errors import ClusterError, InputError
from mqdist.store.location import redact

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
# What a worker needs for tasks of full size, and what is left to the driver.
WORKER_BYTES, DRIVER_SHARE = 1 << 30, 0.25
# A worker that is silent for this long is restarted. Dask looks once in each such period, and gives
# a frozen host 30 s to answer, so its tasks move within 110 s. Dask's own 5 minutes take up to 10.
WORKER_TTL = "40s"

# Dask's default makes the allocator hand every array back to the system, and faulting the pages
# in again costs as much as the preparation itself. Whole batches of sums do go back.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 256 << 20, "MALLOC_MMAP_THRESHOLD_": 16 << 20}
_EMBEDDED: dict[str, Any] = {
    **{f"distributed.nanny.pre-spawn-environ.{key}": value for key, value in _ALLOCATOR.items()},
    "distributed.scheduler.worker-ttl": WORKER_TTL,
    # The scheduler shares the workers' cores, and nobody watches a dashboard.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A worker's memory is that of its running task, which a pause would never free.
    "distributed.worker.memory.pause": False,
    "scheduler-address": None,
}


def chosen_scheduler(client: Any, scheduler: str | None, workers: int | None) -> str | None:
    """The one that is given, or else the environment's, unless the work has another place."""
    if workers is not None and (workers < 1 or scheduler or client is not None):
        raise InputError("workers sizes the embedded cluster: give 1 or more, and no scheduler.")
    if workers is not None or client is not None:
        return None
    import dask

    scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    return scheduler or dask.config.get("scheduler-address", None)


def local_size(workers: int | None) -> tuple[int, int]:
    """How many workers this machine's cores and memory allow, and the bytes for each."""
    from dask.system import CPU_COUNT
    from distributed.system import memory_limit

    memory = int(min(memory_limit(), container_limit()) * (1 - DRIVER_SHARE))
    wanted = workers or CPU_COUNT
    count = max(1, min(wanted, memory // WORKER_BYTES))
    if count < wanted:
        log.warning(
            "Using %d of %d workers: each needs 1 GiB, and there are %.1f GiB for them",
            *(count, wanted, memory / 2**30),
        )
    return count, memory // count


@contextmanager
def connected(
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    *,
    processes: bool = False,
) -> Iterator[Any]:
    """The caller's client, left open; or one for a scheduler; or one for an embedded cluster.

    `scheduler` is an address or a scheduler file, and defaults to DASK_SCHEDULER_ADDRESS. TLS
    comes from Dask's own configuration. Embedded workers are threads unless `processes` is set,
    since spawning processes needs a guarded `__main__`.
    """
    from distributed import KilledWorker
    from distributed.client import ClosedClientError, FutureCancelledError
    from distributed.comm import CommClosedError

    scheduler = chosen_scheduler(client, scheduler, workers)
    with ExitStack() as stack:
        if client is None:
            ours = _external(scheduler) if scheduler else _embedded(workers, processes)
            client = stack.enter_context(ours)
        try:
            yield client
        except Exception as error:
            lost = KilledWorker, FutureCancelledError, CommClosedError, ClosedClientError
            cut_off = isinstance(error, OSError) and client.status != "running"
            if not (cut_off or isinstance(error, lost)):
                raise
            raise ClusterError(
                f"The cluster lost the work: {' '.join(str(error).split()).rstrip('.')}. Check "
                "its logs and the workers' memory, then run again: finished blocks are reused."
            ) from None


@contextmanager
def _embedded(workers: int | None, processes: bool) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster, Security

    cores, worker_bytes = local_size(workers)
    with dask.config.set(_EMBEDDED), ExitStack() as stack:
        with _interrupts_held_back() if processes and os.name == "posix" else nullcontext():
            cluster = LocalCluster(
                n_workers=cores if processes else 1,
                threads_per_worker=1 if processes else cores,
                processes=processes,
                protocol="tcp://",
                host=LOOPBACK,
                # TLS settings that are meant for a cluster of hosts do not apply on loopback.
                security=Security(require_encryption=False, tls_ca_file=None),
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit=worker_bytes if processes else None,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))


@contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """Workers that are started meanwhile inherit this, and never see a terminal's Ctrl-C.

    They would otherwise die noisily, and leave the driver waiting for their tasks.
    """
    resource_tracker.ensure_running()  # starting it later would undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _external(scheduler: str) -> Iterator[Any]:
    from distributed.utils import silence_logging_cmgr

    # What Dask would log with a traceback reaches the user as a `ClusterError`.
    with silence_logging_cmgr(logging.CRITICAL), _connect(scheduler) as client:
        yield client


def _connect(scheduler: str) -> Any:
    from distributed import Client

    address = scheduler
    if os.path.isfile(scheduler) or ":" not in scheduler:
        try:
            address = json.loads(Path(scheduler).read_bytes())["address"]
        except (OSError, ValueError, KeyError, TypeError):
            raise ClusterError(
                f"{scheduler} is no scheduler file. Give one, or an address: tls://HOST:PORT."
            ) from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise ClusterError(
            f"Cannot connect to the scheduler {redact(address)}: {redact(str(error)).rstrip('.')}. "
            "Check that it is running, and Dask's TLS settings."
        ) from None
