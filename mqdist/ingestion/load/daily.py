"""Daily bars, whose every close depends on the asset's whole history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.load.history import Remains, remains
from mqdist.ingestion.load.rows import Pieces
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.splicing import day_keys, scaled, spikes, spliced, splits
from mqdist.schema.rows import DAY, JUNK, REJECTED, RETURN, Rows, basis_code, log_basis, run_starts
from mqdist.store.bars.ledger import Piece, Record


def series(
    rows: Rows, version: NDArray[np.intp], names: Sequence[str], news: NDArray[np.int32]
) -> tuple[Rows, Notes]:
    """All rows of some assets on one scale, and what is odd about the days that are `news`."""
    notes, usable = Notes(), rows.flags & (JUNK | REJECTED) == 0
    if not usable.any():
        return rows, notes
    joined, vouched = spliced(rows.where(usable), version[usable])
    starts = run_starts(joined.asset, joined.time)
    last = np.r_[starts[1:], len(joined)] - 1
    bars = joined if len(last) == len(joined) else joined[last]
    wild, due = spikes(bars), np.isin(bars.time // DAY, news, kind="table")
    joined.flags[np.repeat(wild, last + 1 - starts)] |= REJECTED

    def note(kind: str, bar: Rows, text: str) -> None:
        day = np.datetime64(int(bar.time[0] // DAY), "D")
        notes.add(kind, [Note(f"{names[bar.asset[0]]} on {day} {text}")])

    for i in np.flatnonzero(wild & due).tolist():
        text = f"closes at {bars.close[i]:.10g}, far from its neighbours; left out."
        note("rejected bars", bars[i : i + 1], text)
    bars = bars.where(~wild)
    for i, shares in splits(bars, (due & ~vouched[last])[~wild]):
        ratio = f"{shares:g} for 1" if shares > 1 else f"1 for {1 / shares:g}"
        text = (
            f"moves from {bars.close[i - 1]:.6g} to {bars.close[i]:.6g}, like a split of {ratio}, "
            "and this stays a return. If it was a split, ingest adjusted closes for that history."
        )
        note("possible splits", bars[i : i + 1], text)
    return Rows.join([joined, rows.where(~usable)]), notes


def rescaled_remains(
    stored: Pieces, before: Record, new: Sequence[Piece], misread: Sequence[int]
) -> Remains:
    """As `remains`, but on the new version's scale, and in one piece for each block.

    The scale is known only now, since the old rows that show it are about to go.
    """
    left = remains(stored, before, new, misread)
    if not left.pieces:
        return left
    kept, old, fresh = (
        Rows.join([stored.rows(piece)[1] for piece in pieces])
        for pieces in (left.pieces, before.pieces, new)
    )
    old, fresh = (rows.where(rows.flags & (JUNK | REJECTED) == 0) for rows in (old, fresh))
    # Each row's line is its place among `both`, so that it can be found again.
    both = replace(Rows.join([old, fresh]), line=np.arange(len(old) + len(fresh)))
    if len(both):
        joined = spliced(both, (both.line >= len(old)).astype(np.intp))[0]
        joined = joined[np.r_[run_starts(joined.asset, joined.time)[1:], len(joined)] - 1]
        factor = joined.close / both.close[joined.line]
        # The new rows stay as they are, even where old ones follow them.
        scale = np.ones(len(stored.assets))
        scale[joined.asset[joined.line >= len(old)]] = factor[joined.line >= len(old)]
        at = np.searchsorted(day_keys(joined), day_keys(kept)).clip(max=len(joined) - 1)
        factor = np.where(kept.flags & RETURN, 1, factor[at] / scale[kept.asset])
        moved = (factor != 1) & (kept.regime != 0)
        regime = np.where(moved, basis_code(factor * np.exp(log_basis(kept.regime))), kept.regime)
        kept = replace(scaled(kept, np.log(factor)), regime=regime)
    blocks = kept.time // (DAY * stored.block_days)
    pieces = [piece for block in np.unique(blocks) for piece in stored.write(kept[blocks == block])]
    return Remains(pieces, left.lacking)
