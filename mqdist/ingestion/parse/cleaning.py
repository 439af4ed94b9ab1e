"""The rules that turn rows into bars. Each looks at one asset and one day only."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import (
    BETWEEN,
    DAY,
    DESCENDING,
    FINE,
    JUNK,
    MINUTE,
    REJECTED,
    UNSORTED,
    WILD,
    Rows,
    run_starts,
)
from mqdist.schema.session import DAY_MINUTES, Session
from mqdist.store.bars.tiles import COUNT, Grid

# A close-to-close return spans at most this many missing bars.
MAX_GAP = 5
# After a pause of this many minutes, trading may resume at any price.
PAUSE = 30
SPLITS = np.array([1.5, 2, 3, 4, 5])
# Vendors that adjust prices round each of them separately.
_ROUNDING = 2e-5


def impossible(rows: Rows, max_jump: float, daily: bool = False) -> NDArray[np.bool_]:
    """Rows whose prices cannot be a bar. High and low may be absent, and with them the open.

    A `daily` bar may lack its open alone, and has next to no limit to its range.
    """
    if daily:
        rows, max_jump = (
            replace(rows, open=np.where(np.isnan(rows.open), rows.close, rows.open)),
            1e6,
        )
    top, bottom = np.fmax(rows.open, rows.close), np.fmin(rows.open, rows.close)
    valid = (rows.high * (1 + _ROUNDING) >= top) & (rows.low * (1 - _ROUNDING) <= bottom)
    valid &= (rows.low <= rows.high) & (rows.high < max_jump * rows.low) & (rows.open > 0)
    if not valid.all():
        valid |= np.isnan(rows.high) & np.isnan(rows.low) & (top < max_jump * bottom)
    return ~(valid & (rows.close > 0))


def moment(time: int, session: Session) -> str:
    """A row's time, for messages."""
    day, minute = divmod(int(time) // MINUTE, DAY_MINUTES)
    return f"{np.datetime64(day, 'D')}" + ("" if session.daily else f" at {session.clock(minute)}")


def merged(rows: Rows, starts: NDArray[np.intp]) -> tuple[Rows, NDArray[np.bool_]]:
    """One bar for each run of rows, and whether the run lies within one regime."""
    last = rows[np.r_[starts[1:], len(rows)] - 1]
    high, low = np.maximum.reduceat(rows.high, starts), np.minimum.reduceat(rows.low, starts)
    volume = None if rows.volume is None else np.add.reduceat(rows.volume, starts)
    bars = replace(last, open=rows.open[starts], high=high, low=low, volume=volume)
    whole = np.minimum.reduceat(rows.regime, starts) == np.maximum.reduceat(rows.regime, starts)
    return bars, whole


def minute_bars(rows: Rows, max_jump: float) -> Rows:
    """One file's rows, with its trades or second bars gathered into minutes."""
    fine = rows.flags & (FINE | JUNK | REJECTED) == FINE
    if not fine.any():
        return rows
    trades = rows.where(fine)
    order = np.where(trades.flags & DESCENDING, -trades.line, trades.line)
    trades = trades[np.lexsort((order, trades.time, trades.instrument))]
    starts = run_starts(trades.instrument, trades.time // MINUTE)
    bars, whole = merged(trades, starts)
    flags = np.bitwise_or.reduceat(trades.flags, starts)
    flags[impossible(bars, max_jump)] |= WILD
    return Rows.join([rows.where(~fine), replace(bars, flags=flags).where(whole)])


@dataclass
class Findings:
    """The rows that a user should hear about."""

    conflicts: list[tuple[Rows, Rows]] = field(default_factory=list)  # overruled, kept
    outliers: list[Rows] = field(default_factory=list)
    wild: list[Rows] = field(default_factory=list)  # minutes whose trades lie too far apart
    feed_errors: list[tuple[float, Rows]] = field(default_factory=list)  # the price before, bars
    closed: list[Rows] = field(default_factory=list)  # one bar of each day that the calendar drops

    def on(self, days: NDArray[np.int32]) -> "Findings":
        """Without the repeated news of other days, which daily bars are rebuilt along with."""

        def due(rows: Rows) -> Rows:
            return rows.where(np.isin(rows.time // DAY, days))

        conflicts = [(due(early), due(late)) for early, late in self.conflicts]
        return replace(self, conflicts=conflicts, closed=list(map(due, self.closed)))


class Cleaner:
    """Puts rows on a grid of assets and days, and counts what it leaves out."""

    def __init__(
        self, session: Session, assets: int, days: NDArray[np.int32], trading: NDArray[np.bool_]
    ) -> None:
        self.session = session
        self.trading = trading  # (day, minute)
        self.grid = Grid.empty(assets, days, session.bars)
        self.findings = Findings()
        self._columns = np.zeros(days[-1] - days[0] + 1, np.int64)
        self._columns[days - days[0]] = np.arange(len(days))

    def place(self, rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each row's cell, which numbers its asset and day, and its minute of that day."""
        minutes = rows.time // MINUTE
        day = minutes // DAY_MINUTES
        cell = self._columns.take(day - self.grid.days[0])
        cell += rows.asset * len(self.grid.days)
        minutes -= day * DAY_MINUTES
        return cell, minutes

    def count(self, name: str, cells: NDArray[np.int64]) -> None:
        counts = self.grid.counts[..., COUNT[name]]
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)

    def distinct(self, rows: Rows) -> Rows:
        """The valid rows, sorted, with the last one given for each asset and minute."""
        cell, minute = self.place(rows)
        self.count("rows", cell)
        key = cell * DAY_MINUTES + minute
        if rows.flags.any():
            for name, flag in (
                ("junk", JUNK),
                ("rejected", REJECTED | WILD),
                ("unsorted", UNSORTED),
            ):
                self.count(name, cell[rows.flags & flag > 0])
            self.findings.wild.append(rows[rows.flags & WILD > 0])
            valid = rows.flags & (JUNK | REJECTED | WILD) == 0
            if (between := valid & (rows.flags & BETWEEN > 0)).any():
                quotes = between & np.isin(key, key[valid & ~between])
                self.count("duplicates", cell[quotes])
                valid &= ~quotes
            rows, key = rows.where(valid), key[valid]
        if (key[1:] > key[:-1]).all():
            return rows
        order = np.argsort(key, kind="stable")
        key = key[order]
        last = np.r_[key[1:] != key[:-1], True]
        if not last.all():
            repeats = np.flatnonzero(~last)
            early, late = rows[order[repeats]], rows[order[repeats + 1]]
            same = np.ones(len(repeats), bool)
            for a, b in zip(early.prices, late.prices, strict=True):
                same &= (a == b) | (np.isnan(a) & np.isnan(b))
            self.count("duplicates", key[repeats[same]] // DAY_MINUTES)
            self.count("conflicts", key[repeats[~same]] // DAY_MINUTES)
            if not same.all():
                self.findings.conflicts.append((early[~same], late[~same]))
        return rows[order[last]]

    def plausible(self, rows: Rows) -> Rows:
        """Sorted rows, without those that lie at another price level than their day."""
        ratio = rows.close[1:] / rows.close[:-1]
        limit = self.session.max_jump
        jumps = np.flatnonzero((ratio >= limit) | (ratio <= 1 / limit)) + 1
        cells = self.place(rows[jumps])[0]
        within_day = cells == self.place(rows[jumps - 1])[0]
        if not within_day.any():
            return rows
        jumps, cells = jumps[within_day], cells[within_day]
        all_cells, keep = self.place(rows)[0], np.ones(len(rows), bool)
        counts = self.grid.counts.reshape(-1, len(COUNT))
        for first, last in pairwise([*run_starts(cells), len(cells)]):
            cell = cells[first]
            start, stop = np.searchsorted(all_cells, [cell, cell + 1])
            for run in _strays(rows, np.r_[start, jumps[first:last], stop], limit):
                keep[run] = False
                if run.stop - run.start == 1:
                    counts[cell, COUNT["rejected"]] += 1
                    self.findings.outliers.append(rows[run])
                elif not counts[cell, COUNT["feed_errors"]]:
                    counts[cell, COUNT["feed_errors"]] = 1
                    self.findings.feed_errors.append((rows.close[run.start - 1], rows[run]))
        return rows.where(keep)

    def fill(self, rows: Rows, cell: NDArray[np.int64], minute: NDArray[np.int64]) -> None:
        """Put sorted, distinct rows in their `place` on the grid."""
        session, days = self.session, len(self.grid.days)
        slot = minute - session.first_minute
        if session.bar_minutes > 1 and len(rows) and not session.daily:
            slot //= session.bar_minutes
            starts = run_starts(cell, slot)
            rows, whole = merged(rows, starts)
            whole &= ~impossible(rows, session.max_jump)
            rows, cell, slot = rows.where(whole), cell[starts[whole]], slot[starts[whole]]
        previous = np.r_[np.nan, rows.close[:-1]][: len(rows)]
        previous[run_starts(cell)] = np.nan
        if (close_only := np.isnan(rows.open)).any():
            linked = close_only & self._linked(rows, previous, cell % days, slot)
            rows = replace(rows, open=np.where(linked, previous, rows.open))

        inside = (slot >= 0) & (slot < session.bars)
        stale = (rows.close == previous) & ~(rows.high > rows.low) & (rows.open == previous)
        if not self.trading.all():
            # Vendors pad holidays with bars that do not move, and those are no loss.
            moved = (rows.high > rows.low) | (np.abs(rows.close - previous) > 0)
            lost = np.flatnonzero(inside & moved & ~self.trading.any(axis=1).take(cell % days))
            self.findings.closed.append(rows[lost[run_starts(cell[lost])]])
            inside &= self.trading[cell % days, slot.clip(0, session.bars - 1)]
        self.count("stale", cell[stale & inside])
        chosen = slice(None) if inside.all() else inside
        self.count("bars", cell[chosen])
        position = (cell * session.bars + slot)[chosen]
        for into, values in zip(self.grid.prices, rows.prices, strict=True):
            into.reshape(-1)[position] = values[chosen]

    def _linked(
        self,
        rows: Rows,
        previous: NDArray[np.float64],
        day: NDArray[np.int64],
        slot: NDArray[np.int64],
    ) -> NDArray[np.bool_]:
        """Whether the move from the previous close is a return."""
        limit, bars = self.session.max_jump, self.session.bars
        earlier = np.roll(slot, 1)
        closed_before = np.pad(np.cumsum(~self.trading, axis=1), ((0, 0), (1, 0)))
        return (
            (slot - earlier <= MAX_GAP + 1)
            & (closed_before[day, slot.clip(0, bars)] == closed_before[day, earlier.clip(0, bars)])
            & (rows.regime == np.roll(rows.regime, 1))
            & (rows.close < limit * previous)
            & (previous < limit * rows.close)
        )


def _strays(rows: Rows, edges: NDArray[np.intp], limit: float) -> list[slice]:
    """Among one day's runs of bars, which jumps separate, those that are not to be believed."""
    strays, run, runs = [], 0, len(edges) - 1
    while run < runs - 1:
        jump = edges[run + 1]
        ratios = rows.close[edges[run + 1 : -1]] / rows.close[jump - 1]
        ratios = np.maximum(ratios, 1 / ratios)
        rolled = rows.regime[jump] != rows.regime[jump - 1]
        paused = rows.time[jump] - rows.time[jump - 1] > PAUSE * MINUTE
        split = np.isclose(ratios[0], SPLITS, rtol=0.01).any()
        lasts = edges[run + 2] - jump > 1
        if rolled:
            run += 1
        elif (back := np.flatnonzero(ratios < limit)).size:
            run += 1 + int(back[0])
            strays.append(slice(jump, edges[run]))
        elif lasts and jump - edges[0] == 1:  # a lone first bar
            strays.append(slice(edges[0], jump))
            run += 1
        elif lasts and (paused or split):
            run += 1
        else:
            return [*strays, slice(jump, edges[-1])]
    return strays
