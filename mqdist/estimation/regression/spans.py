"""Daily series, folded so that a span of weeks plays the part of a day.

The regression sums one day at a time, clusters its errors by day, and can give each day a baseline.
For daily returns it does all three by span. A window of lags must cross from span to span, so each
span begins with the `lags` returns before it. They are not fitted again, as no day's first `lags`
minutes are.

    daily    (asset, day, 1)            r₁ r₂ r₃ | r₄ r₅ | r₆ r₇ r₈
    folded   (asset, span, lags + n)    · · r₁ r₂ r₃      r₂ r₃ r₄ r₅ ·      r₄ r₅ r₆ r₇ r₈
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mqdist.model.contract import Block, Equations
from mqdist.schema.arrays import Array
from mqdist.schema.session import SPAN_DAYS
from mqdist.schema.settings import Model


def for_solving(model: Model, minutes: int) -> Model:
    """The solver counts spans, and two give errors. `min_days` was checked on each series' days."""
    return model.model_copy(update={"min_days": 2}) if minutes == 1 else model


def clusters_of(block: Block) -> Array:
    """The numbers of the days, or of the spans, that the block's scores belong to."""
    return np.unique(block.days // SPAN_DAYS) if block.minutes == 1 else block.days


def in_spans(block: Block, equations: Equations, lags: int) -> Iterator[tuple[Array, Block, Array]]:
    """For the equations of each calendar: their numbers, their block, and their rows in it.

    A window counts the days on which all of an equation's members trade, so a holiday is no gap,
    and other assets' days change nothing. Exponential means, for which `lags` is 0, stand still on
    a day without a return, and need no calendar.
    """
    known = np.isfinite(block.r[..., 0])
    listed = (
        np.logical_or.accumulate(known, 1) & np.logical_or.accumulate(known[:, ::-1], 1)[:, ::-1]
    )
    closed = listed & ~known & (lags > 0)
    calendars, by_calendar = [np.packbits(days).tobytes() for days in closed], defaultdict(list)
    for n, members in enumerate(equations.tolist()):
        by_calendar[frozenset(calendars[member] for member in members)].append(n)
    for numbers in by_calendar.values():
        assets, rows = np.unique(equations[numbers], return_inverse=True)
        places = _places(block, np.flatnonzero(~closed[assets].any(0)), lags)
        r, variance = (
            None if x is None else np.where(places < 0, np.nan, x[assets, :, 0].take(places, 1))
            for x in (block.r, block.variance)
        )
        assert r is not None
        crowd = (
            None if block.crowd is None else np.where(places < 0, np.nan, block.crowd[places, 0])
        )
        folded = Block(r, variance, clusters_of(block), spans=True, crowd=crowd)
        yield np.array(numbers), folded, rows.reshape(len(numbers), -1)


def _places(block: Block, kept: Array, lags: int) -> Array:
    """(span, lags + n): which of the block's days each column holds, or −1. Only `kept` ones do."""
    span, spans = block.days[kept] // SPAN_DAYS, clusters_of(block)
    starts, stops = (np.searchsorted(span, spans, side)[:, None] for side in ("left", "right"))
    among_kept = starts + np.arange(-lags, max((stops - starts).max(), 1))
    inside = (among_kept >= 0) & (among_kept < stops)
    return np.append(kept, -1)[np.where(inside, among_kept, -1)]
