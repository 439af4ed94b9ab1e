"""What a job did, for its summary."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mqdist.store.runs import Run


@dataclass
class Work:
    seconds: dict[str, float] = field(default_factory=dict)
    refitted: list[str] = field(default_factory=list)
    sums_reused: int = 0
    sums_computed: int = 0
    stopped: dict[str, str] | None = None  # the last day of each stopped feed, once checked

    # Of the run that was published.
    kernels: Any = None
    disk: Any = None  # a `disk.Outlook`, unless the store is on a server
    previous: Run | None = None
    method_changes: list[str] = field(default_factory=list)
    left_out: dict[str, dict[str, int]] = field(default_factory=dict)
    failed_assets: dict[str, str] = field(default_factory=dict)
    failed_cells: list[dict[str, str]] = field(default_factory=list)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start
