"""The trading window, and the grid of days and minutes that it defines."""

from datetime import time

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mqdist.schema.section import Section, Zone

# Days are stored and reduced in blocks of 13 calendar weeks. The boundaries are dates, so they
# depend on neither the universe nor the cluster.
BLOCK_DAYS = 91
# Assets are stored and prepared in groups of this many, in the store's order.
GROUP_ASSETS = 16


def block_of(days: NDArray[np.datetime64]) -> NDArray[np.int64]:
    return days.astype("datetime64[D]").astype(np.int64) // BLOCK_DAYS


class Session(Section):
    timezone: Zone = "America/New_York"
    start: time = time(10)
    end: time = time(15)
    bar_minutes: int = Field(1, ge=1)
    breaks: tuple[tuple[time, time], ...] = ()
    calendar: str | None = None

    @property
    def bars(self) -> int:
        """The length of the `minute` dimension. Breaks keep their place on the grid."""
        span = (self.end.hour - self.start.hour) * 60 + self.end.minute - self.start.minute
        return (span % 1440 or 1440) // self.bar_minutes

    @property
    def longest_stretch(self) -> int:
        """The most bars in a row without a break."""
        return self.bars
