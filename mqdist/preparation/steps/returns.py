"""Log returns and range-based variance, under the rules for gaps, flat bars and coverage."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.preparation.steps.flat import SHORTEST, remove_flat_runs
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation


class Raw(NamedTuple):
    r: Array  # float32 (asset, day, minute); NaN where missing, and on days that are dropped
    variance: Array | None  # None stands for r²
    coverage: Array  # (asset, day): the share of trading minutes that have a bar
    flat: Array  # (asset, day): the bars that were left out as a flat stretch


def price_fields(settings: Preparation) -> tuple[str, ...]:
    return ("open", "close") if settings.variance == "squared" else ("open", "high", "low", "close")


def raw_series(
    prices: Mapping[str, Array], trading: Array, settings: Preparation, *, live: bool = False
) -> Raw:
    """r = log(close / open), and σ = (high − low) / 3·open + 2·|close − open| / 3·open.

    `prices` are (asset, day, minute), and `trading` (day, minute) says when the market is open.
    A run of at most `max_gap` minutes without a bar is a run of zero returns; a longer one is
    missing, as is an overlong run of flat bars. A day is dropped below `min_coverage`, or if its
    price never moves. These rules look ahead within the day. `live` does not: it drops no day,
    and keeps the start of every gap and flat stretch.
    """
    open_, close = prices["open"], prices["close"]
    r = np.empty(close.shape, np.float32)
    variance = None if settings.variance == "squared" else np.empty_like(r)
    coverage, flat = np.empty(close.shape[:2]), np.zeros(close.shape[:2], np.int64)
    trading = np.array(trading, dtype=bool, order="C")
    for a in range(len(r)):  # one asset at a time stays in cache
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = close[a] / open_[a]
            r[a] = np.log(ratio)
            if variance is not None:
                sigma = ((prices["high"][a] - prices["low"][a]) / open_[a] + 2 * abs(ratio - 1)) / 3
                variance[a] = np.where(np.isnan(sigma), r[a] ** 2, sigma**2)
        both = r[a], r[a] if variance is None else variance[a]
        rules = settings.max_gap, settings.min_coverage, settings.flat == "missing", live
        _apply_rules(*both, close[a] == close[a], trading, *rules, coverage[a], flat[a])
    return Raw(r, variance, coverage, flat)


@compiled
def _apply_rules(
    r: Array,
    variance: Array,
    has_bar: Array,
    trading: Array,
    max_gap: int,
    min_coverage: float,
    drop_flat: bool,
    live: bool,
    coverage: Array,
    flat: Array,
) -> None:
    """The rules of `raw_series`, in place, for one asset's (day, minute).

    `variance` may be `r` itself. `coverage` and `flat` (day,) are written as in `Raw`.
    """
    minutes = r.shape[1]
    for day in range(len(r)):
        x, y, traded, is_open = r[day], variance[day], has_bar[day], trading[day]
        bars = scheduled = moves = finite = 0
        for t in range(minutes):
            scheduled += is_open[t]
            bars += traded[t] & is_open[t]
            moves += (abs(x[t]) > 0) & is_open[t]
            finite += abs(x[t]) < np.inf
        if min(bars, finite) < minutes:
            gap = 0
            for t in range(minutes):
                gap = gap + 1 if is_open[t] and not traded[t] else 0
                if 0 < gap <= max_gap:
                    x[t] = y[t] = 0
                elif gap or not is_open[t] or not abs(x[t]) < np.inf:
                    for u in range(t - max_gap if gap == max_gap + 1 and not live else t, t + 1):
                        x[u] = y[u] = np.nan
        if drop_flat and moves and scheduled - moves >= SHORTEST:
            flat[day] = remove_flat_runs(x, y, traded, live)
        coverage[day] = (bars - flat[day]) / max(scheduled, 1)
        if not live and (coverage[day] < min_coverage or moves == 0):
            for t in range(minutes):
                x[t] = y[t] = np.nan
