"""How much work is out at a time, and how much of it goes into one task."""

from math import ceil, inf
from typing import Any

from mqdist.schema.arrays import Array

# Each patch in flight holds up to about 100 MB on the driver.
MOST_PATCHES_IN_FLIGHT = 24
# A worker holds its code, and about this many batches' sums while they wait to be merged.
PROCESS_BYTES, SUMS_HELD = 350e6, 8
USABLE_SHARE = 0.7  # of a worker's memory limit: Dask pauses it at 0.8
LEAST_BATCH = 16


def patches_in_flight(cores: int) -> int:
    """Enough wait on the cluster to keep it busy while the driver solves the others."""
    return min(cores + 2, MOST_PATCHES_IN_FLIGHT)


def within_memory(equations: Array, bytes_each: float, scheduler: Any) -> list[Array]:
    """The batch, in parts whose sums fit the scheduler's smallest worker.

    It is cut by halving, so that clusters of similar workers can share stored sums.
    """
    room = USABLE_SHARE * getattr(scheduler, "thread_bytes", inf) - PROCESS_BYTES
    size = len(equations)
    while SUMS_HELD * size * bytes_each > room and size > LEAST_BATCH:
        size = 2 * ceil(size / 4)  # even, so that a pair's two equations stay together
    return [equations[n : n + size] for n in range(0, len(equations), size)]
