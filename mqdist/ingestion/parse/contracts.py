"""Of an asset's contracts that trade side by side, the one that stands for it on each day."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.notes import Note, Notes
from mqdist.schema.rows import DAY, JUNK, MINUTE, REJECTED, WILD, Rows, run_starts
from mqdist.schema.session import DAY_MINUTES, Session

# A day's contract depends on the trading day before, if that is at most this many days back.
LOOKBACK_DAYS = 10
# Without such a day, the choice is made this many minutes after the window's first bar.
_OPENING_MINUTES = 5
# What trades at under this share of another contract's price is a spread or an option.
_OUTRIGHT_SHARE = 0.1


@dataclass(frozen=True)
class _ContractDay:
    """One contract's bars on one day, in the order of time."""

    asset: int
    day: int
    contract: int
    line: int
    minute: NDArray[np.int64]
    close: NDArray[np.float64]
    volume: NDArray[np.float64]


def most_active(
    rows: Rows, days: NDArray[np.int32], session: Session, names: Sequence[str]
) -> tuple[Rows, Notes]:
    """The rows on these days, without those of contracts that another outranks.

    Rows of the `LOOKBACK_DAYS` before each day only inform the choice. Rows that name no contract
    always stay.
    """
    notes = Notes()
    if rows.contract is None:
        return rows, notes
    wanted = set(days.tolist())
    losers: dict[tuple[int, int], list[int]] = {}
    before: list[_ContractDay] = []
    for (asset, day), group in groupby(_contract_days(rows), lambda c: (c.asset, c.day)):
        today = list(group)
        if before and (before[0].asset != asset or day - before[0].day > LOOKBACK_DAYS):
            before = []
        if day in wanted and len(today) > 1:
            leader = _leader(today, before, session)
            spliced = not _overlap(today) and (leader.contract < 0 or not _overlap(before))
            rivals = [c.contract for c in today if c is not leader and not _same(c, leader)]
            if rivals and not spliced:
                losers[asset, day] = rivals
                if not _overlap(before):
                    notes.add("assets with several contracts", [_note(names[asset], day)])
        before = today

    day_of = rows.time // DAY
    keep = np.isin(day_of, days)
    if losers:
        assets, dates, codes = np.array([(*k, c) for k, cs in losers.items() for c in cs]).T
        first = day_of.min()
        length = day_of.max() - first + 1
        lost = ((assets * length + dates - first) << 32) + codes
        keep &= ~np.isin(((rows.asset * length + day_of - first) << 32) + rows.contract, lost)
    return replace(rows, contract=None, volume=None).where(keep), notes


def _note(asset: str, day: int) -> Note:
    return Note(
        f"{asset} has several contracts side by side from {np.datetime64(day, 'D')}. Each day uses "
        "the one that was most active the day before. To keep them apart instead, name the assets "
        "by their contracts, with asset_column or asset_pattern in [[source]]."
    )


def _contract_days(rows: Rows) -> Iterator[_ContractDay]:
    rows = rows.where((rows.flags & (JUNK | REJECTED | WILD) == 0) & (rows.contract != 0))
    assert rows.contract is not None and rows.volume is not None
    minutes = rows.time // MINUTE
    order = np.lexsort((minutes, rows.contract, minutes // DAY_MINUTES, rows.asset))
    # A bar that two downloads both hold counts once, as the later has it.
    repeated = (np.diff(minutes[order]) == 0) & (np.diff(rows.instrument[order]) == 0)
    order = order[np.r_[~repeated, True][: len(order)]]
    day, minute = np.divmod(minutes[order], DAY_MINUTES)
    close, volume = rows.close[order], rows.volume[order]
    for start, stop in pairwise([*run_starts(rows.instrument[order], day), len(order)]):
        first, run = order[start], slice(start, stop)
        place = int(rows.asset[first]), int(day[start]), int(rows.contract[first])
        yield _ContractDay(*place, int(rows.line[first]), minute[run], close[run], volume[run])


def _leader(
    today: Sequence[_ContractDay], before: Sequence[_ContractDay], session: Session
) -> _ContractDay:
    start, stop = session.first_minute, session.first_minute + session.span
    levels = {c.contract: np.median(c.close) for c in today}
    least = _OUTRIGHT_SHARE * max(levels.values())
    outrights = [c for c in today if levels[c.contract] >= least]
    inside = {c.contract: c.minute[(c.minute >= start) & (c.minute < stop)] for c in outrights}
    opened = min((minutes[0] for minutes in inside.values() if len(minutes)), default=start)
    earlier = {c.contract: c.volume.sum() for c in before}

    def standing(c: _ContractDay) -> tuple[bool, float, float, int]:
        so_far = c.volume[c.minute < opened + _OPENING_MINUTES].sum()
        return len(inside[c.contract]) > 0, earlier.get(c.contract, 0), so_far, -c.line

    return max(outrights, key=standing)


def _overlap(contracts: Sequence[_ContractDay]) -> bool:
    """False for a series that its vendor has rolled: one contract ends before the next begins."""
    spans = sorted((c.minute[0], c.minute[-1]) for c in contracts)
    return any(start <= end for (_, end), (start, _) in pairwise(spans))


def _same(one: _ContractDay, other: _ContractDay) -> bool:
    """Whether two names, such as those of overlapping downloads, stand for one series."""
    _, here, there = np.intersect1d(one.minute, other.minute, True, return_indices=True)
    agreeing = one.close[here][one.close[here] == other.close[there]]
    if one.contract > 0 or other.contract > 0:  # quiet expiries can share a price all day
        return len(agreeing) > 0.8 * len(here) and len(set(agreeing)) >= 5
    # The last bar of a download is often unfinished, and so differs from the next one's.
    early, late = sorted((one, other), key=lambda c: c.minute[0])
    follows = early.minute[-1] <= late.minute[0] + 1 and early.minute[-1] < late.minute[-1]
    return bool(follows or len(agreeing) > 0.5 * len(here))
