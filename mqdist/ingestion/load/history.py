"""The rows that a file leaves behind when it is overwritten: all that the new version lacks."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.load.rows import Pieces, Stamps
from mqdist.schema.rows import BETWEEN, DAY, FINE, JUNK, MINUTE, REJECTED, run_starts
from mqdist.store.bars.ledger import Piece, Record, assets_of, bits

_UNUSABLE = JUNK | REJECTED
_NEVER = np.iinfo(np.int64).max


class Remains(NamedTuple):
    pieces: list[Piece]
    # By asset, the rows of the version before that lie in the new one's period, yet not in it.
    lacking: Counter[str]


def remains(
    stored: Pieces, before: Record, new: Sequence[Piece], misread: Sequence[int]
) -> Remains:
    """The `misread` assets of the version before were read with other keys. They yield whole days.

    Only one block of the new version is in memory at a time.
    """
    again = {(piece.name, piece.share, piece.assets) for piece in new}
    old = [p for p in before.pieces if (p.name, p.share, p.assets) not in again]
    # Where each asset begins in the new version. One that is absent is due from its first day.
    begins = np.full(len(stored.assets), min(piece.dates[0] for piece in new) * DAY)
    begins[bits(assets_of(new))] = _NEVER
    left, latest = Remains([], Counter()), set(before.current)
    for block in sorted({piece.block for piece in (*old, *new)}):
        rivals = [piece for piece in new if piece.block == block]
        stamps = stored.stamps(rivals if any(piece.block == block for piece in old) else [])
        np.minimum.at(begins, stamps.asset, np.where(stamps.flags & BETWEEN, _NEVER, stamps.time))
        for piece in (piece for piece in old if piece.block == block):
            current = piece in latest
            if not (current or any(map(piece.overlaps, rivals))):
                left.pieces.append(piece)
                continue
            rows = stored.stamps([piece])
            stay, unusable = ~_replaced(rows, stamps, stored.block_days), rows.flags & _UNUSABLE > 0
            if (by_day := unusable | (current & np.isin(rows.asset, misread))).any():
                stay[by_day] = ~np.isin(rows.time[by_day] // DAY, stamps.time // DAY)
            left.pieces.extend(stored.part(piece, stay))
            missed = current & stay & ~unusable & (rows.time >= begins[rows.asset])
            for asset, count in zip(*np.unique_counts(rows.asset[missed]), strict=True):
                left.lacking[stored.assets[asset]] += int(count)
        begun = bits(assets_of(rivals))  # even if they were not read
        begins[begun] = begins[begun].clip(max=(block + 1) * stored.block_days * DAY)
    return left


def _replaced(old: Stamps, new: Stamps, days: int) -> NDArray[np.bool_]:
    """The old rows for whose asset, contract and minute there is a usable new row.

    A live quote does not stand in for a bar. Trades replace only the trades from their first
    to their last, since a download may begin or end within a minute.
    """
    by_contract = bool(old.contract.any() and new.contract.any())
    usable = np.flatnonzero(new.flags & _UNUSABLE == 0)
    if not len(usable):
        return np.zeros(len(old.time), bool)
    keys, wanted = _minutes(new, by_contract, days)[usable], _minutes(old, by_contract, days)
    order = np.argsort(keys, kind="stable")
    keys, time, flags = keys[order], new.time[usable[order]], new.flags[usable[order]]
    starts = run_starts(keys)
    at = np.searchsorted(keys[starts], wanted).clip(max=len(starts) - 1)
    shared = np.bitwise_and.reduceat(flags, starts)[at]  # the flags of all rows of that minute
    first, last = (end.reduceat(time, starts)[at] for end in (np.minimum, np.maximum))
    beyond = (shared & old.flags & FINE > 0) & ((old.time < first) | (old.time > last))
    return (keys[starts][at] == wanted) & (shared & ~old.flags & BETWEEN == 0) & ~beyond


def _minutes(rows: Stamps, by_contract: bool, days: int) -> NDArray[np.int64]:
    """A number for each instrument and minute of a block of so many days."""
    asset = rows.asset.astype(np.int64)
    instrument = (asset << 32) + rows.contract if by_contract else asset
    return instrument * (days * DAY // MINUTE) + rows.time % (days * DAY) // MINUTE
