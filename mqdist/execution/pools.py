"""The two places where tasks run: threads of this process, and a Dask cluster that is watched.

Either can be given to `dask.compute` as its scheduler, and to `run_calls`.
"""

import ctypes
import gc
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import inf
from typing import Any

from mqdist.execution.admission import check_workers
from mqdist.schema.errors import ClusterError, InputError
from mqdist.store.location import Location

WORKER_TIMEOUT = 600  # seconds without any worker
STALL_TIMEOUT = 30  # seconds in which a worker is paused, and none does anything
_WATCH_SECONDS = 0.5


class Threads(ThreadPoolExecutor):
    """They start at once, and need no scheduler, port or `__main__` guard."""

    def __init__(self, threads: int, thread_bytes: float = inf) -> None:
        super().__init__(threads, "mqdist")
        self.threads, self.thread_bytes = threads, thread_bytes


def _give_back_memory() -> None:
    """glibc keeps freed arrays, and Dask counts them against the worker."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


class Watched:
    """A client, with its cluster's present size, whose tasks are cancelled if they cannot run.

    Dask would wait for ever, and the job would hold the store meanwhile.
    """

    def __init__(self, client: Any, store: Location | None = None) -> None:
        self.client, self.store = client, store
        self.failure: str | None = None
        self._awaited: dict[object, Any] = {}
        self._count()

    def _count(self) -> dict[str, Any]:
        """The workers by address. The one with least memory sets the size of tasks."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        limits = [w["memory_limit"] / w["nthreads"] for w in workers.values() if w["memory_limit"]]
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        self.thread_bytes = min(limits, default=inf)
        return workers

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        from distributed import futures_of

        # Graphs go in turn. Dask would interleave them, and hold the partial sums of all.
        futures = self.client.get(graph, keys, sync=False, fifo_timeout=0, **options)
        with self.awaiting(futures_of(futures)):
            return self.client.gather(futures)

    @contextmanager
    def awaiting(self, futures: Any) -> Iterator[None]:
        """Watch over a collection of futures, which may change, and release them afterwards."""
        self._awaited[token := object()] = futures
        try:
            yield
        finally:
            del self._awaited[token]
            for future in list(futures):
                future.release()

    def watch(self, done: threading.Event) -> None:
        staffed = moved = time.monotonic()
        before = None
        while not done.wait(_WATCH_SECONDS):
            with suppress(Exception):  # the driver finds out by itself if the scheduler is gone
                workers, now = self._count(), time.monotonic()
                futures = [f for group in list(self._awaited.values()) for f in list(group)]
                if workers or not futures:
                    staffed = now
                paused = [name for name, worker in workers.items() if worker["status"] == "paused"]
                tasks = [worker["metrics"].get("task_counts", {}) for worker in workers.values()]
                state = tasks, {future.key for future in futures}
                busy = any(counts.get("executing") for counts in tasks)
                if busy or state != before or not (paused and futures):
                    moved, before = now, state
                if now - staffed > WORKER_TIMEOUT:
                    self.failure = f"There was no worker for {WORKER_TIMEOUT} s. Start some"
                elif now - moved > STALL_TIMEOUT:
                    self.failure = (
                        f"The work stalled for {STALL_TIMEOUT} s, as worker {paused[0]} "
                        f"paused at its memory limit ({self.thread_bytes / 2**20:.0f} MiB a "
                        "thread). Give each thread 1 GiB or more, with --memory-limit or with "
                        "fewer workers on a host"
                    )
                if self.failure:
                    self.client.cancel(futures)
                elif 1 < now - moved < 2:
                    self.client.run(_give_back_memory, workers=paused, on_error="ignore")


@contextmanager
def watched(client: Any, store: Location | None = None) -> Iterator[Watched]:
    """Check the cluster, and watch it during the block. It need not have a worker yet."""
    check_workers(client, store)
    pool, done = Watched(client, store), threading.Event()
    watcher = threading.Thread(target=pool.watch, args=(done,), daemon=True)
    watcher.start()
    try:
        yield pool
    except (InputError, ClusterError):
        raise
    except Exception:
        if pool.failure:
            raise ClusterError(
                f"{pool.failure}, then run again: finished blocks are reused."
            ) from None
        # A late worker with other code fails in any way at all, so look for one.
        try:
            check_workers(client)
        except ClusterError as cause:
            raise cause from None
        except Exception:
            pass
        raise
    finally:
        done.set()
        watcher.join(1)
