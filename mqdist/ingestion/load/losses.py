"""The bars that a new tile takes from the old one, saved as rows so that they can come back."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import DAY, MINUTE, Rows
from mqdist.schema.session import Session
from mqdist.store.bars.ledger import Piece
from mqdist.store.bars.tiles import Grid

Mask = NDArray[np.bool_]  # (asset, day, minute) of the old grid


@dataclass(frozen=True)
class Losses:
    removed: list[tuple[int, int, int]] = field(default_factory=list)  # asset, day, bars
    replaced: int = 0
    # Removed bars for whose minutes there is no row now.
    missing: list[Piece] = field(default_factory=list)
    # The earlier bars of days on which new rows made some implausible.
    overruled: list[Piece] = field(default_factory=list)
    # The earlier prices of other bars.
    changed: list[Piece] = field(default_factory=list)


def differences(old: Grid, new: Grid) -> tuple[Mask, Mask]:
    """The old bars that the new grid lacks, and those to which it gives other prices."""
    _, in_new, in_old = np.intersect1d(new.days, old.days, return_indices=True)
    now: NDArray[np.float64] = np.full(old.prices.shape, np.nan)
    now[:, :, in_old] = new.prices[:, : len(old.counts)].take(in_new, axis=2)
    had, has = np.isfinite(old.prices[-1]), np.isfinite(now[-1])
    differs = (old.prices != now) & np.isfinite(old.prices)
    differs[0] &= np.isfinite(old.prices[1])  # without a range, the open is a neighbour's close
    return had & ~has, has & differs.any(axis=0)


def with_rows(old: Grid, rows: Rows, session: Session) -> Mask:
    """The bars within which one of the rows falls."""
    day, minute = np.divmod(rows.time // MINUTE, DAY // MINUTE)
    slot = (minute - session.first_minute) // session.bar_minutes
    found = np.zeros(old.prices.shape[1:], bool)
    inside = (slot >= 0) & (slot < session.bars) & np.isin(day, old.days)
    inside &= rows.asset < len(found)
    found[rows.asset[inside], np.searchsorted(old.days, day[inside]), slot[inside]] = True
    return found


def as_rows(grid: Grid, bars: Mask, session: Session, beside: Rows | None = None) -> Rows:
    """Rows that give these bars again, in the regime of the sorted rows `beside` them.

    A longer bar has a row for each of its minutes, so that it overrules all rows within it.
    """
    width = 1 if session.daily else session.bar_minutes
    asset, day, slot = (np.repeat(index, width) for index in np.nonzero(bars))
    minute = session.first_minute + width * slot + np.arange(len(slot)) % width
    time = grid.days[day].astype(np.int64) * DAY + minute * MINUTE
    o, h, l, c = grid.prices[:, asset, day, slot]  # noqa: E741
    regime, line = np.zeros(len(time), np.int32), np.zeros(len(time), np.int64)
    flags = np.zeros(len(time), np.uint8)
    rows = Rows(asset.astype(np.int32), time, o, h, l, c, regime, line, flags)
    if beside is None or not len(beside):
        return rows
    theirs, ours = ((r.asset.astype(np.int64) << 32) + r.time // MINUTE for r in (beside, rows))
    following = np.searchsorted(theirs, ours).clip(max=len(theirs) - 1)
    preceding = (following - 1).clip(0)
    nearer = abs(theirs[following] - ours) < abs(theirs[preceding] - ours)
    return replace(rows, regime=beside.regime[np.where(nearer, following, preceding)])
