"""The spans of trading minutes that a forecast can cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

Horizon = int | Literal["close", "tomorrow"]
MOST_SESSIONS = 5


@dataclass(frozen=True)
class Span:
    """The trading minutes that a forecast covers, counted from the minute at which it is made."""

    horizon: Horizon
    minutes: int  # of a session

    def __post_init__(self) -> None:
        given, most = self.horizon, MOST_SESSIONS * self.minutes
        whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
        if not (1 <= int(given) <= most if whole else str(given) in ("close", "tomorrow")):
            raise InputError(
                f"horizon={given!r} cannot be forecast. Give a whole number of bars from 1 to "
                f'{most}, a duration such as "30min", "close" for the rest of the day, or '
                '"tomorrow".'
            )

    @property
    def edges(self) -> Array:
        """Of the bins: 0, 1, 2, 3, 5, 8 and so on. A kernel is nearly flat within each."""
        named = {"close": self.minutes, "tomorrow": 2 * self.minutes}
        edges, last = [0, 1, 2], named.get(str(self.horizon)) or int(self.horizon)
        while edges[-1] < last:
            edges.append(edges[-1] + edges[-2])
        return np.array([*(edge for edge in edges if edge < last), last])

    @property
    def within_day(self) -> bool:
        return self.edges[-1] <= self.minutes

    @property
    def lengths(self) -> Array:
        """The minutes covered from each minute of a day, for a span that fits in one."""
        left = self.minutes - np.arange(self.minutes)
        return left if self.horizon == "close" else np.full_like(left, self.edges[-1])

    def weights(self, unit: Array, trading: Array, session: Array) -> Array:
        """(series, bin, day, minute): the sum of `unit` over the part of each bin in the span.

        `unit` (series, day, minute) is the seasonal variance, and `trading` is (day, minute).
        Later days are taken to have today's unit, and to trade in the minutes of `session`.
        """
        if self.horizon == 1:
            return np.where(trading, unit, np.nan)[:, None]
        edges, usual = self.edges, np.flatnonzero(session)
        weights = np.full((len(unit), len(edges) - 1, *trading.shape), np.nan)
        for day in np.flatnonzero(trading.any(1)):
            today = np.flatnonzero(trading[day])
            path = unit[:, day, np.r_[today, np.resize(usual, edges[-1])]]
            total = np.cumsum(np.pad(path, ((0, 0), (1, 0))), 1, dtype=float)
            ends = np.arange(len(today)) + edges[:, None]
            if self.horizon == "close":
                ends = ends.clip(None, len(today))
            elif self.horizon == "tomorrow":
                ends = ends.clip(len(today), len(today) + len(usual))
            weights[:, :, day, today] = np.diff(total[:, ends], axis=1)
        return weights

    def outcome(self, values: Array) -> Array:
        """Sums of (..., minute) over the span. NaN where it has a gap or passes the close."""
        if self.horizon == 1:
            return values
        start = np.arange(self.minutes)
        stop = start + self.lengths
        both = np.array([np.nan_to_num(values), np.isfinite(values)], dtype=float)
        total = np.concatenate([0 * both[..., :1], both.cumsum(-1)], -1)
        sums, count = total[..., stop.clip(None, self.minutes)] - total[..., start]
        whole = np.isfinite(values) if self.horizon == "close" else count == stop - start
        return np.where(whole, sums, np.nan)


def over_spans(by_bin: Array, weights: Sequence[Array]) -> Array:
    """(span, series, minute): Σ weight · forecast over each span's bins.

    `by_bin` is (series, minute, bin), and each span's weights are (series, bin, minute). The bins
    of a shorter span are the first of a longer one's, so one pass serves them all.
    """
    return np.array([np.einsum("stb,sbt->st", by_bin[..., : w.shape[1]], w) for w in weights])
