"""The paper's seasonality: each minute against the same minute of the asset's earlier days.

    expected(d, t) = mean of r²(d′, t) over the last `window` usable days d′ < d

With `include_today`, as in the paper, day d is in the mean too.
"""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

# A minute that rarely trades could divide by almost zero. Its mean square is held at this share
# of the whole day's.
LEAST_SHARE = 0.02


class Rolling:
    """The last `window` usable days of some assets, carried from one block to the next.

    `squares` (series, asset, window, minute) is a ring of the days' r², then of their observed
    variance if that differs. `seen` (series, asset) counts the usable days so far.
    """

    def __init__(self, assets: int, minutes: int, settings: Preparation) -> None:
        series = 1 if settings.variance == "squared" else 2
        self.memory_days, self.include_today = settings.window, bool(settings.include_today)
        self.squares = np.zeros((series, assets, settings.window, minutes), np.float32)
        self.seen = np.zeros((series, assets), np.int64)

    def expected(self, squares: Array, variance: Array | None) -> tuple[Array, Array | None]:
        found = _advance(squares, self.squares[0], self.seen[0], self.include_today)
        if variance is None:
            return found, None
        return found, _advance(variance, self.squares[1], self.seen[1], self.include_today)


@compiled
def _tally(values: Array, sign: float, total: Array, count: Array) -> None:
    """Add one day to each minute's sum and count, or take it out. All are (minute,)."""
    for t in range(len(values)):
        known = values[t] == values[t]
        total[t] += sign * (values[t] if known else np.float32(0))
        count[t] += sign if known else 0.0


@compiled
def _advance(squares: Array, history: Array, seen: Array, include_today: bool) -> Array:
    """The expected values of `squares` (asset, day, minute). The next two are one series' state."""
    window, minutes = history.shape[1:]
    typical = np.empty_like(squares)
    total, count = np.empty(minutes), np.empty(minutes)
    for a in range(len(squares)):
        # Summing afresh makes a block's result the same wherever the stream of blocks began.
        total[:] = 0
        count[:] = 0
        for n in range(max(seen[a] - window, 0), seen[a]):
            _tally(history[a, n % window], 1.0, total, count)
        for day in range(squares.shape[1]):
            today, out, moves = squares[a, day], typical[a, day], 0
            for t in range(minutes):
                moves += today[t] > 0
            if moves and include_today:
                _tally(today, 1.0, total, count)
            if seen[a] < window:
                out[:] = np.nan
            else:
                whole = minutes_seen = 0.0
                for t in range(minutes):
                    whole += total[t]
                    minutes_seen += count[t]
                usual = np.float32(whole / minutes_seen)
                least = np.float32(LEAST_SHARE) * usual
                for t in range(minutes):
                    mean = np.float32(total[t]) / np.float32(count[t])
                    out[t] = (mean if mean > least else least) if count[t] > 0 else usual
            if moves:
                oldest = history[a, seen[a] % window]
                if not include_today:
                    _tally(today, 1.0, total, count)
                if seen[a] >= window:
                    _tally(oldest, -1.0, total, count)
                for t in range(minutes):
                    oldest[t] = today[t]
                seen[a] += 1
    return typical
