"""Which columns hold the prices where no name tells: by how their values relate."""

import re
from collections.abc import Sequence
from itertools import pairwise, permutations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.names import PRICES, plain
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.parse.numbers import to_prices

Fields = dict[str, int]
Values = NDArray[np.float64]  # (column, row of the sample)
# Fewer rows than this can show any pattern by chance.
_TELLING_ROWS = 20
_TICKER = re.compile(r"[A-Z\d=^]{1,6}([-./=_ ][A-Z\d]{1,6})*")


def _values(columns: Sample, numeric: Sequence[int], decimal: str) -> Values:
    return np.array([to_prices(pa.array(columns.cells[i]), decimal) for i in numeric])


def bar_prices(columns: Sample, numeric: Sequence[int], clock: int, decimal: str) -> Fields:
    """Four neighbours of which one is always highest and one lowest."""
    values = _values(columns, numeric, decimal)
    for start in range(len(values) - 3):
        four, where = values[start : start + 4], numeric[start : start + 4]
        top, bottom = four.max(axis=0), four.min(axis=0)
        alike = (bottom > 0) & (top < 1.5 * bottom)
        # The usual order comes first, since flat bars fit any.
        fits = {
            (high, low): np.mean(alike & (four[high] == top) & (four[low] == bottom))
            for high, low in ((1, 2), (2, 3), *permutations(range(4), 2))
        }
        high, low = max(fits, key=fits.__getitem__)
        if fits[high, low] >= 0.9 and not _includes_a_size(four):
            first, last = (i for i in range(4) if i not in (high, low))
            forward = four[:, :: 1 if _rising(columns.cells[clock]) else -1]
            if _closes_first(forward[first], forward[last]):
                first, last = last, first
            tickers = all(_TICKER.fullmatch(columns.names[i]) for i in where)
            if not _is_one_path(forward[[first, high, low, last]], tickers):
                continue
            return dict(zip(PRICES, (where[i] for i in (first, high, low, last)), strict=True))
    return {}


def are_bars(columns: Sample, fields: Fields) -> bool:
    """Whether the high and low, if these fields have them, mostly enclose the other prices."""
    if "high" not in fields:
        return True
    four = _values(columns, [fields[name] for name in PRICES], columns.decimal(fields.values()))
    return bool(np.mean((four[1] < four.max(axis=0)) | (four[2] > four.min(axis=0))) <= 0.5)


def single_price(columns: Sample, numeric: Sequence[int], decimal: str, ticks: bool) -> Fields:
    """A lone price, one before its volume, or the first column of ticks that moves as prices do."""
    values = _values(columns, numeric, decimal)
    if len(numeric) == 1 and "vol" not in plain(columns.names[numeric[0]]):
        return {"close": numeric[0]}
    if len(numeric) == 2 and np.any(values[0] % 1) and not np.any(values[1] % 1):
        second_asset = columns.names[numeric[1]] and np.ptp(values[1]) and _is_steady(values[1])
        if not second_asset or columns.rank(numeric[1], "volume") is not None:
            return {"close": numeric[0]}
    if not ticks or any(columns.names[i] for i in numeric):
        return {}
    steady = {i: v for i, v in zip(numeric, values, strict=True) if _is_steady(v)}
    # What never changes is a lot size, a flag or yesterday's close, unless nothing does.
    steady = {i: v for i, v in steady.items() if np.ptp(v)} or steady
    price = next((v for v in steady.values() if np.any(v % 1) or np.ptp(v)), None)
    near = [i for i, v in steady.items() if price is not None and abs(v[0] / price[0] - 1) < 0.01]
    # Among whole numbers, those of orders drift as a price does.
    drifting = [i for i, v in steady.items() if i not in near and len(set(v)) > 3]
    return {"close": near[0]} if near and (np.any(steady[near[0]] % 1) or not drifting) else {}


def _is_one_path(prices: Values, tickers: bool) -> bool:
    """Whether four columns are one asset's bars, and not the closes of four at similar levels.

    A bar opens near where the last one closed, and its range is about as wide as a move.
    """
    opens, highs, lows, closes = prices
    if len(closes) < 3:
        return not tickers
    move = np.nanmean(np.abs(np.diff(closes)))
    gap = np.nanmean(np.abs(opens[1:] - closes[:-1]))
    width = np.nanmean(highs - lows)
    if tickers:
        return bool(gap <= 0.9 * move and width <= 6 * move)
    in_step = np.nanstd(opens - closes) <= 0.1 * move or not move
    return bool(gap <= 0.9 * move or in_step or (gap <= 2 * move and width <= 10 * move))


def is_among_tickers(columns: Sample, numeric: Sequence[int], close: int, decimal: str) -> bool:
    """Whether a column such as PX or MID is one of several assets' closes, and not the price."""
    others = [i for i in numeric if i != close and _TICKER.fullmatch(columns.names[i])][:12]
    if not others or not re.fullmatch("[A-Z]{2,3}", columns.names[close]):
        return False
    own, *rest = _values(columns, [close, *others], decimal)
    prices = [v for v in rest if np.any(v % 1) and np.ptp(v) and _is_steady(v)]
    apart = sum(abs(np.median(v) / np.median(own) - 1) > 0.05 for v in prices)
    return len(own) >= _TELLING_ROWS and apart > len(others) / 2


def _is_steady(values: NDArray[np.float64]) -> bool:
    """Sizes jump about, and serial numbers and totals keep rising."""
    if not (values > 0).all():
        return False
    steps = np.diff(np.log(values))
    counts = (steps > 0).all() and not np.any(values % 1)
    return bool(not counts and np.mean(abs(steps) < 0.05) > 0.9)


def _includes_a_size(four: Values) -> bool:
    """Lots of 100 shares beside prices near 100 would pass for a high or a low."""
    fractional = np.mean(four != np.floor(four), axis=1)
    return four.shape[1] >= _TELLING_ROWS and fractional.min() == 0 and np.sort(fractional)[1] > 0.8


def _rising(clocks: Sequence[str]) -> bool:
    times = [[*map(int, re.findall("[0-9]+", cell))] for cell in clocks]
    return sum((later > earlier) - (later < earlier) for earlier, later in pairwise(times)) >= 0


def _closes_first(first: NDArray[np.float64], last: NDArray[np.float64]) -> bool:
    """Whether `first` clearly holds the closes: a bar opens near where the one before closed."""
    # Each step votes by its size, so bounces between bid and ask, and gaps, count for little.
    first, last = np.log(np.where((first > 0) & (last > 0), [first, last], np.nan))
    votes = abs(first[1:] - last[:-1]) - abs(last[1:] - first[:-1])
    return len(first) >= _TELLING_ROWS and bool(np.nansum(votes) > 0.5 * np.nansum(abs(votes)))
