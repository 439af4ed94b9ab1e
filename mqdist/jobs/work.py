"""What a job did, for its summary."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Work:
    seconds: dict[str, float] = field(default_factory=dict)
    refitted: list[str] = field(default_factory=list)
    sums_reused: int = 0
    sums_computed: int = 0

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start
