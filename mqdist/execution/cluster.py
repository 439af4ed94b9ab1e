"""Find or start a Dask cluster, and check that its workers can do the work."""

import json
import logging
import os
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask

from mqdist.schema.errors import ClusterError, InputError, StoreError
from mqdist.schema.version import VERSION
from mqdist.store.location import Location, redact

LOOPBACK = "127.0.0.1"
WORKER_TIMEOUT = 600

# Dask's default makes the allocator hand every array back to the system, and faulting the pages
# in again costs as much as the preparation itself.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 256 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}
_EMBEDDED: dict[str, Any] = {
    **{f"distributed.nanny.pre-spawn-environ.{key}": value for key, value in _ALLOCATOR.items()},
    # The scheduler shares the workers' cores, and nobody watches a dashboard.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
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
    from distributed import KilledWorker
    from distributed.client import ClosedClientError, FutureCancelledError
    from distributed.comm import CommClosedError

    if workers is not None and (workers < 1 or scheduler or client is not None):
        raise InputError("workers sizes the embedded cluster: give 1 or more, and no scheduler.")
    if workers is None:
        scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
        scheduler = scheduler or dask.config.get("scheduler-address", None)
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
    from distributed import Client, LocalCluster, Security

    cores = workers or dask.system.CPU_COUNT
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
                memory_limit="auto" if processes else None,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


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
        done = threading.Event()
        threading.Thread(target=_watch_workers, args=(client, done), daemon=True).start()
        try:
            yield client
        finally:
            done.set()


def _watch_workers(client: Any, done: threading.Event) -> None:
    """Cancel the work once the last worker is long gone: Dask would wait, and hold the store."""
    from distributed import Future

    last_seen = time.monotonic()
    while not done.wait(WORKER_TIMEOUT / 20):
        with suppress(Exception):  # the driver finds out by itself if the scheduler is gone too
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > WORKER_TIMEOUT:
                waiting = [Future(key, client) for key in list(client.futures)]
                client.cancel(waiting, reason=f"no worker for {WORKER_TIMEOUT} s")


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


def check_workers(client: Any, store: Location | None = None) -> None:
    """Fail before any work unless the cluster has this version and its workers see this store."""
    if getattr(client, "asynchronous", True) or getattr(client, "status", None) != "running":
        raise InputError("client must be an open dask.distributed.Client, and not asynchronous.")
    try:
        client.wait_for_workers(1, timeout=WORKER_TIMEOUT)
    except TimeoutError:
        raise ClusterError(f"No worker joined in {WORKER_TIMEOUT} s. Start some.") from None

    def installed() -> str:  # nested, so that it reaches a process that lacks mqdist
        try:
            from mqdist import __version__
        except ImportError:
            return "no mqdist"
        return f"mqdist {__version__}"

    found = {f"Worker {worker}": has for worker, has in client.run(installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)  # it unpickles the tasks
    for process, has in found.items():
        if has != f"mqdist {VERSION}":
            raise ClusterError(
                f"{process} has {has}, and the driver has mqdist {VERSION}. "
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
            store.remove_matching("probe-*")  # those of killed runs too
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
