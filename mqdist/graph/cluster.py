"""Find or start a Dask cluster, and check that its workers can do the work."""

import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask

from mqdist.schema.errors import ClusterError, InputError, StoreError
from mqdist.schema.version import VERSION
from mqdist.storage.location import Location, redact

LOOPBACK = "127.0.0.1"
WORKER_TIMEOUT = 600

# Dask's default makes the allocator hand every array back to the system, and faulting the pages
# in again costs as much as the preparation itself.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 256 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}
_EMBEDDED = {
    **{f"distributed.nanny.pre-spawn-environ.{key}": value for key, value in _ALLOCATOR.items()},
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "scheduler-address": None,
}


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
    from distributed import Client, KilledWorker, LocalCluster
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    if workers is not None and (workers < 1 or scheduler or client is not None):
        raise InputError("workers sizes the embedded cluster: give 1 or more, and no scheduler.")
    if workers is None:
        scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
        scheduler = scheduler or dask.config.get("scheduler-address", None)
    with ExitStack() as stack:
        if client is None and scheduler:
            client = stack.enter_context(_connect(scheduler))
        elif client is None:
            cores = workers or dask.system.CPU_COUNT
            stack.enter_context(dask.config.set(_EMBEDDED))
            cluster = LocalCluster(
                n_workers=cores if processes else 1,
                threads_per_worker=1 if processes else cores,
                processes=processes,
                protocol="tcp://",
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit="auto" if processes else None,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        try:
            yield client
        except (KilledWorker, FutureCancelledError, CommClosedError) as error:
            raise ClusterError(
                f"The cluster lost the work: {error} Check the workers' memory and logs, then run "
                "again: finished blocks are reused."
            ) from None


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise ClusterError(f"{scheduler} is no scheduler file. Give one, or tcp://HOST:PORT.")
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        return Client(**where, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot connect to the scheduler {redact(scheduler)}: {redact(str(error))}. "
            "Check that it is running, and the TLS settings."
        ) from None


def check_workers(client: Any, store: Location | None = None) -> None:
    """Fail before any work unless every worker has this version and sees this very store."""
    try:
        client.wait_for_workers(1, timeout=WORKER_TIMEOUT)
    except TimeoutError:
        raise ClusterError(f"No worker joined in {WORKER_TIMEOUT} s. Start some.") from None

    def installed() -> str:  # nested, so that it reaches a worker that lacks mqdist
        try:
            import mqdist
        except ImportError:
            return "none"
        return mqdist.__version__

    for worker, version in client.run(installed).items():
        if version != VERSION:
            raise ClusterError(
                f"Worker {worker} has mqdist {version}, and the driver has {VERSION}. "
                "Install the same version on both."
            )
    if store is None:
        return
    probe = store / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    try:
        problems = client.run(_try_probe, probe)
    finally:
        with suppress(StoreError):
            probe.remove()
    for worker, problem in problems.items():
        if problem:
            raise ClusterError(
                f"Worker {worker} cannot use the store {store}: {problem} Use a shared file "
                "system or object storage, and give the workers the same access as the driver."
            )


def _try_probe(probe: Location) -> str:
    try:
        if probe.read() is None:
            return "it does not see the driver's files."
        probe.write(b"")
    except (StoreError, InputError) as error:
        return str(error)
    return ""
