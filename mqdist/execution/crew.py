"""Choosing where a job's tasks run. Processes are started only for work that repays them."""

import os
import sys
from contextlib import ExitStack
from math import inf
from typing import Any, Self

from mqdist.execution.cluster import chosen_scheduler, connected, local_size
from mqdist.execution.pools import Threads, Watched, watched
from mqdist.model.layout import Layout
from mqdist.store.location import Location

# Up to these sizes, a stage takes about as long as starting and stopping processes would.
SMALL_FILE_BYTES = 128e6
SMALL_CELL_MINUTES = 1e8
SLOWER_METHODS = 10  # how many times the work of the weighted method the others take
MOST_SMALL_THREADS = 4


class Crew:
    """The workers of one job, from the first stage that needs them until the block ends.

    The arguments after `store` are those of `connected`.
    """

    def __init__(
        self,
        store: Location,
        client: Any = None,
        scheduler: str | None = None,
        workers: int | None = None,
        *,
        processes: bool = False,
    ) -> None:
        self._store, self._processes = store, processes
        self._client, self._scheduler, self._workers = client, scheduler, workers
        self._stack = ExitStack()
        self._cluster: Watched | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def has_spare_core(self) -> bool:
        """Whether the work runs on this machine, which may start processes and has two cores."""
        elsewhere = self._client is not None or self._external()
        return self._processes and not elsewhere and min(_cores(), self._workers or 2) > 1

    def _external(self) -> str | None:
        return chosen_scheduler(self._client, self._scheduler, self._workers)

    def for_reading(self, file_bytes: float) -> Threads | Watched:
        return self._pool(small=file_bytes <= SMALL_FILE_BYTES)

    def for_fitting(self, layout: Layout, minutes: float) -> Threads | Watched:
        """`minutes` is the length of one asset's history."""
        model = layout.model
        cells = len(layout.assets) * len(layout.sources)
        if model.pairs is not None:
            cells = len(layout.assets) + 2 * len(model.pairs)
        effort = 1 if model.method == "weighted" else SLOWER_METHODS
        return self._pool(small=cells * minutes * effort <= SMALL_CELL_MINUTES)

    def _pool(self, *, small: bool) -> Threads | Watched:
        if self._cluster is not None:
            return self._cluster
        scheduler = self._external()
        if self._client is None and not scheduler:
            if small and self._workers is None:
                return self._threads(min(_cores(), MOST_SMALL_THREADS))
            if not self._processes:
                return self._threads(*local_size(self._workers))
        where = self._client, scheduler, self._workers
        client = self._stack.enter_context(connected(*where, processes=self._processes))
        self._cluster = self._stack.enter_context(watched(client, self._store))
        return self._cluster

    def _threads(self, count: int, thread_bytes: float = inf) -> Threads:
        threads = Threads(count, thread_bytes)
        self._stack.callback(threads.shutdown, cancel_futures=True)
        return threads


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
