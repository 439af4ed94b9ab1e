"""One series of daily closes from several downloads, each adjusted as of its own day.

A vendor rescales all of an asset's history after each dividend and split. Rows of two downloads
therefore lie on different scales, and the step from one to the other would be a false return.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.parse.cleaning import SPLITS
from mqdist.schema.rows import BETWEEN, DAY, RETURN, Rows, log_basis, run_starts, stable_order

Values = NDArray[np.float64]
Indices = NDArray[np.intp]
# As logarithms: prices this close are the same but for rounding, and no dividend is this large.
_ROUNDING, _LARGE = 1e-3, 0.1
_SPLITS = np.r_[SPLITS, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100]


def spliced(rows: Rows, version: Indices) -> tuple[Rows, NDArray[np.bool_]]:
    """Usable rows in rising precedence, sorted and on the scale of each asset's last day.

    `version` numbers each row's file. Also returns whether the vendor vouches for the step to each
    row, as it does between two of its own adjusted closes.
    """
    rows, download = _sorted(rows, version)
    stated = rows.flags & RETURN > 0
    if not stated.any() and download.max() < len(run_starts(rows.asset)):  # one for each asset
        return rows, rows.regime != 0
    last = np.r_[run_starts(rows.asset, rows.time)[1:], len(rows)] - 1
    bar = np.searchsorted(last, np.arange(len(rows)))
    steps = np.log(rows.close[last])
    rows = scaled(rows, np.where(stated, -log_basis(rows.regime), 0))
    moves = np.diff(np.log(rows.close[last]), prepend=0)
    false = np.where(stated[last], moves - steps, _false_moves(rows, download, last, moves))
    # Returns alone have no level, so they start from one, and lend none to a price after them.
    bare = (stated & (rows.regime == 0))[last]
    false = np.where(np.roll(bare, 1) & ~stated[last], moves, false)
    edges = np.r_[run_starts(rows.asset[last]), len(last)]
    anchors = np.where(bare[edges[1:] - 1], edges[:-1], edges[1:] - 1)
    false[edges[:-1]] = 0
    total = np.cumsum(false)
    result = scaled(rows, (np.repeat(total[anchors], np.diff(edges)) - total)[bar])

    repeats = _repeats(rows, download, last[bar])
    for prices in result.prices:
        prices[repeats] = prices[last[bar[repeats]]]
    vouched = stated[last] | (rows.regime[last] != 0) & (np.diff(download[last], prepend=-1) == 0)
    return replace(result, flags=result.flags & ~np.uint8(RETURN | BETWEEN)), vouched[bar]


def day_keys(rows: Rows) -> NDArray[np.int64]:
    return (rows.asset.astype(np.int64) << 32) + rows.time // DAY


def scaled(rows: Rows, logs: Values) -> Rows:
    opening, high, low, close = np.exp(logs) * rows.prices
    return replace(rows, open=opening, high=high, low=low, close=close)


def _sorted(rows: Rows, version: Indices) -> tuple[Rows, Indices]:
    """The rows by asset and day, and a number for each asset's download, which rises with rank."""
    by_asset = stable_order(rows.asset)
    rows, version = rows[by_asset], version[by_asset]
    order = stable_order(day_keys(rows))
    # A file to which downloads are appended begins the next where it repeats a day once more.
    starts, repeat = run_starts(day_keys(rows)[order], version[order]), np.empty_like(version)
    repeat[order] = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
    begins = (np.diff(rows.asset) != 0) | (np.diff(version) != 0) | (np.diff(repeat) > 0)
    rows, download = rows[order], np.cumsum(np.r_[0, begins])[order]
    if not (base := rows.flags & BETWEEN > 0).any():
        return rows, download
    # A day for returns to start from is needed only before all others.
    first = np.diff(rows.asset, prepend=-1) != 0
    keep = ~base | (first & (np.diff(rows.time, append=0) != 0))
    return rows.where(keep), np.unique(download[keep], return_inverse=True)[1]


def _false_moves(rows: Rows, download: Indices, last: Indices, moves: Values) -> Values:
    """For each bar, the part of its move that is only the change from one download to the next.

    `last` are the rows that give the bars, and `moves` their logarithmic steps.
    """
    false = np.zeros(len(last))
    after = np.flatnonzero((np.diff(download[last]) != 0) & (np.diff(rows.asset[last]) == 0)) + 1
    if not len(after):
        return false
    old, new = download[last[after - 1]], download[last[after]]
    keys = np.searchsorted(last, np.arange(len(rows))) * len(download) * 2 + download

    def ratio(prices: Values, bar: Indices) -> Values:
        """Of the new download's price to the old one's, or NaN unless both have this bar."""
        wanted = bar * len(download) * 2 + np.array([new, old])
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        late, early = np.where(keys[at] == wanted, prices[at], np.nan)
        return np.log(late / early)

    # The days that both hold lie on the side of the one that overrules the other.
    shared, further = np.where(new > old, [after, after + 1], [after - 1, after - 2])
    close, beside = ratio(rows.close, shared), ratio(rows.close, further)
    opening = ratio(rows.open, shared)
    # A rescaling changes every price. A correction, or a bar that was unfinished, only some.
    factor = np.where(abs(opening - close) > _ROUNDING, opening, close)
    begins = rows.time[np.unique(download, return_index=True)[1]]
    ends = rows.time[::-1][np.unique(download[::-1], return_index=True)[1]]
    continues = (begins[old] < begins[new]) & (ends[old] < ends[new])
    rescaled = continues | (abs(beside - close) < _ROUNDING)
    rescaled &= np.fmin.reduce(np.abs([close, opening, beside])) > 1e-5

    # Without a shared day, the closes as traded tell: dividends only ever raise the basis.
    basis = log_basis(rows.regime[last[[after - 1, after]]])
    both = (rows.regime[last[[after - 1, after]]] != 0).all(axis=0)
    apart = np.isnan(close)
    factor = np.where(apart, both * (basis[1] - basis[0]), factor)
    rescaled |= apart & (factor < -_ROUNDING)
    calms = abs(moves[after] - factor) < abs(moves[after])
    false[after] = factor * np.where(abs(factor) > _LARGE, calms, rescaled)
    return false


def _repeats(rows: Rows, download: Indices, winner: Indices) -> Indices:
    """The overruled rows that differ only in scale: as their neighbours do, if they have any."""
    losers = np.flatnonzero(winner != np.arange(len(rows)))
    pair = download[losers] * len(rows) + download[winner[losers]]
    losers, pair = losers[np.argsort(pair, kind="stable")], np.sort(pair)
    ratio = np.log(rows.close[losers] / rows.close[winner[losers]])
    beside = np.diff(pair, prepend=-1, append=-1) == 0
    alike = beside & (abs(np.diff(ratio, prepend=0, append=0)) < _ROUNDING)
    return losers[alike[1:] | alike[:-1] | ~(beside[1:] | beside[:-1])]


def spikes(bars: Rows) -> NDArray[np.bool_]:
    """The closes, among sorted bars, that lie threefold from two neighbours which agree."""
    moves = np.where(np.diff(bars.asset) == 0, np.diff(np.log(bars.close)), np.nan)
    into, out = np.r_[np.nan, moves], np.r_[moves, np.nan]
    return ((abs(into) > np.log(3)) & (abs(into + out) < abs(into) / 5))[: len(bars)]


def splits(bars: Rows, doubted: NDArray[np.bool_]) -> Iterator[tuple[int, float]]:
    """The `doubted` bars that look like unadjusted splits, with the shares given for one.

    A split is a round ratio on an ordinary day. A crash is rarely round, and has a wide range.
    """
    moves = np.diff(np.log(bars.close), prepend=0) * (np.diff(bars.asset, prepend=-1) == 0)
    for i in np.flatnonzero(doubted & ((moves < -0.3) | (moves > 0.55))).tolist():
        near = np.arange(max(0, i - 30), min(len(bars), i + 31))
        near = near[(bars.asset[near] == bars.asset[i]) & (near != i)]
        usual, ranges = np.median(abs(moves[near])), np.log(bars.high[near] / bars.low[near])
        shares = _SPLITS[np.argmin(abs(np.log(_SPLITS) - abs(moves[i])))]
        rest = abs(abs(moves[i]) - np.log(shares))
        # Falls by a third are common, so 3 for 2 must fit twice as well.
        leeway = 1 if shares > 1.5 else 0.5
        wild = np.log(bars.high[i] / bars.low[i]) > 5 * leeway * np.median(ranges)
        if rest < leeway * np.clip(6 * usual, 0.04, 0.15) and not wild:
            yield i, shares if moves[i] < 0 else 1 / shares
