"""The spans of trading minutes that a forecast can cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mqdist.model.compiled import compiled_in_order
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

Horizon = int | Literal["close", "tomorrow"]
MOST_SESSIONS, MOST_DAILY_BARS = 5, 250


@dataclass(frozen=True)
class Span:
    """The trading minutes that a forecast covers, counted from the minute at which it is made.

    With one minute a day the bars are daily, and a span runs on from day to day.
    """

    horizon: Horizon
    minutes: int  # of a session

    def __post_init__(self) -> None:
        given, most = self.horizon, MOST_SESSIONS * self.minutes
        whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
        if self.daily and not (whole and 1 <= int(given) <= MOST_DAILY_BARS):
            raise InputError(
                f"horizon={given!r} cannot be forecast from daily bars. Give a whole number of "
                f"trading days from 1 to {MOST_DAILY_BARS}, such as 1, 5 or 20."
            )
        if not self.daily and not (
            1 <= int(given) <= most if whole else str(given) in ("close", "tomorrow")
        ):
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
    def daily(self) -> bool:
        return self.minutes == 1

    @property
    def within_day(self) -> bool:
        return self.edges[-1] <= self.minutes

    @property
    def lengths(self) -> Array:
        """The minutes covered from each minute of a day, for a span that starts there."""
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
        if self.daily:
            return unit[:, None] * np.diff(edges)[:, None, None]
        weights = np.full((len(unit), len(edges) - 1, *trading.shape), np.nan)
        for day in np.flatnonzero(trading.any(1)):
            today = np.flatnonzero(trading[day])
            close, after = len(today), len(today) + len(usual)
            limits = {"close": (0, close), "tomorrow": (close, after)}.get(str(self.horizon))
            path = np.concatenate([today, usual[np.arange(edges[-1]) % len(usual)]])
            _sum_bins(unit, day, path, close, edges, *limits or (0, len(path)), weights)
        return weights

    def outcome(self, values: Array) -> Array:
        """Sums of (..., day, minute) over the span. NaN where it has a gap or passes the close.

        Daily spans pass over the days without a value, which are a series' own holidays.
        """
        if self.horizon == 1:
            return values
        if self.daily:
            rows = np.array(values, float).reshape(-1, values.shape[-2])
            for row, known in zip(rows, np.isfinite(rows), strict=True):
                lengths = self.lengths.repeat(known.sum())
                row[known] = _sum_ahead(row[known][None], lengths, False)[0]
            return rows.reshape(values.shape)
        rows = np.ascontiguousarray(values, float).reshape(-1, self.minutes)
        return _sum_ahead(rows, self.lengths, self.horizon == "close").reshape(values.shape)


def over_spans(by_bin: Array, weights: Sequence[Array]) -> Array:
    """(part, span, series, minute): Σ weight · forecast over each span's bins.

    `by_bin` is (series, part and bin, minute), and each span's weights are (series, bin, minute).
    The bins of a shorter span are the first of a longer one's, so one pass serves them all.
    """
    ends = np.array([w.shape[1] for w in weights])
    longest = np.ascontiguousarray(weights[int(ends.argmax())], dtype=float)
    out = np.empty((by_bin.shape[1] // ends.max(), len(ends), *longest[:, 0].shape))
    _over_spans(np.ascontiguousarray(by_bin), longest, ends, out)
    return out


@compiled_in_order
def _over_spans(by_bin: Array, weights: Array, ends: Array, out: Array) -> None:
    bins, total = weights.shape[1], np.empty(weights.shape[2])
    for n, part in np.ndindex(len(weights), len(out)):
        total[:] = 0
        for b in range(bins):
            weight, forecast = weights[n, b], by_bin[n, part * bins + b]
            for t in range(len(total)):
                total[t] += weight[t] * forecast[t]
            for span in range(len(ends)):
                into = out[part, span, n]
                for t in range(len(total) if ends[span] == b + 1 else 0):
                    into[t] = total[t]


@compiled_in_order
def _sum_bins(
    unit: Array, day: int, path: Array, today: int, edges: Array, first: int, last: int, out: Array
) -> None:
    """One day of `Span.weights`. `path` lists the minutes to come, of which `today` are today's.

    Only its steps from `first` to before `last` count.
    """
    total = np.zeros(len(path) + 1)
    for n in range(len(unit)):
        for step in range(len(path)):
            total[step + 1] = total[step] + unit[n, day, path[step]]
        for b in range(len(edges) - 1):
            for t in range(today):
                start, stop = (
                    min(max(t + edges[b], first), last),
                    min(max(t + edges[b + 1], first), last),
                )
                out[n, b, day, path[t]] = total[stop] - total[start]


@compiled_in_order
def _sum_ahead(rows: Array, lengths: Array, over_gaps: bool) -> Array:
    """Of (row, minute), over `lengths` (minute,). `over_gaps` needs only the first value."""
    minutes = rows.shape[1]
    out, total, known = np.full(rows.shape, np.nan), np.zeros(minutes + 1), np.zeros(minutes + 1)
    for n in range(len(rows)):
        for t in range(minutes):
            finite = np.isfinite(rows[n, t])
            total[t + 1], known[t + 1] = total[t] + (rows[n, t] if finite else 0), known[t] + finite
        for t in range(minutes):
            needed = 1 if over_gaps else lengths[t]
            if t + lengths[t] <= minutes and known[t + needed] - known[t] == needed:
                out[n, t] = total[t + lengths[t]] - total[t]
    return out
