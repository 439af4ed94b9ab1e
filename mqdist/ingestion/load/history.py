"""The rows that a file leaves behind when it is overwritten.

A row goes if the new version has a row for its minute. The others form gaps between the new
version's rows, asset by asset. A gap is a deletion only if the new version has more rows on each
side of it than it holds, so neither a stray row nor an absent asset can delete anything. Nor
does a stray row replace a stored one.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.load.rows import EXTENT, Extent, Pieces
from mqdist.schema.rows import BETWEEN, DAY, FINE, JUNK, MINUTE, REJECTED, Rows
from mqdist.schema.session import BLOCK_DAYS
from mqdist.store.bars.ledger import Piece, Record, bits

_BLOCK_MINUTES = BLOCK_DAYS * DAY // MINUTE
# A gap is numbered by its asset and, in these low bits, by the new rows that come before it.
_PLACE_BITS = 40
_GOES, _STAYS = -1, -2
# So few new rows in a row, alone among stored ones, are strays if the download is much longer.
_STRAY_ROWS, _DOWNLOAD_FACTOR = 5, 10


class Remains(NamedTuple):
    earlier: tuple[Piece, ...]
    current: tuple[Piece, ...]  # the new version, without strays that would replace stored rows
    strays: int
    # Rows that the version before had and that stay, although the new one might have held them.
    lacking: dict[str, int]


@dataclass
class Overwrite:
    """A file's record, and the pieces of its new version."""

    stored: Pieces
    before: Record
    pieces: Sequence[tuple[Piece, Extent]]
    # The first and last day that can be history. Misdated rows go once the file drops them.
    plausible: tuple[int, int]
    # The assets that other keys had read from the version before. They yield whole days.
    misread: Sequence[int]

    def remains(self) -> Remains:
        again = {(piece.name, piece.assets) for piece, _ in self.pieces}
        old = [
            (piece, position >= self.before.history)
            for position, piece in enumerate(self.before.pieces)
            if (piece.name, piece.assets) not in again
        ]
        self._keys: tuple[int, NDArray[np.int64]] | None = None
        self._last_before = np.full(len(self.stored.assets), np.iinfo(np.int64).min)
        self._rolled = np.zeros(len(self.stored.assets), bool)
        self._strays: list[int] = []
        self._spared: dict[int, set[int]] = defaultdict(set)  # old rows' keys, by block
        known = {piece.name for piece in self.before.pieces}
        for piece, extent in self.pieces:
            if piece.name in known:
                np.maximum.at(self._last_before, extent["asset"], extent["last"])

        sizes, recent = Counter[int](), Counter[int]()
        gaps_in: dict[Piece, dict[int, int]] = {}
        for piece, current in sorted(old, key=lambda pair: pair[0].block):
            if current or self._reaches(piece):
                gaps, counts = np.unique(self._gaps(piece, current), return_counts=True)
                gaps_in[piece] = dict(zip(gaps.tolist(), counts.tolist(), strict=True))
                sizes.update(gaps_in[piece])
                recent.update(gaps_in[piece] if current else {})
        for marker in (_GOES, _STAYS):
            del sizes[marker], recent[marker]
        inner, ends = self._deletions(sizes, recent)
        self._strays = self._isolated(sizes, inner | ends)

        kept = []
        for piece, current in old:
            gone = gaps_in.get(piece, {}).keys() & {_GOES, *inner, *(ends if current else ())}
            if not gone:
                kept.append(piece)
            elif self._strays or len(gone) < len(gaps_in[piece]):
                kept += self.stored.part(piece, ~np.isin(self._gaps(piece, current), list(gone)))
        new = (part for piece, _ in self.pieces for part in self._without_strays(piece))
        strays = sum(map(len, self._spared.values()))
        return Remains(tuple(kept), tuple(new), strays, self._lacking(recent, inner | ends))

    @cached_property
    def _extent(self) -> Extent:
        """Of the whole new version, for every asset of the store."""
        whole = np.zeros(len(self.stored.assets), EXTENT)
        whole["first"], whole["last"] = np.iinfo(np.int64).max, np.iinfo(np.int64).min
        for _, extent in self.pieces:
            for field, join in (("rows", np.add), ("first", np.minimum), ("last", np.maximum)):
                join.at(whole[field], extent["asset"], extent[field])
        return whole

    @cached_property
    def _days(self) -> dict[int, int]:
        days: dict[int, int] = defaultdict(int)
        for piece, _ in self.pieces:
            days[piece.block] |= piece.days
        return days

    def _reaches(self, piece: Piece) -> bool:
        """Whether the new version can affect a piece of history. Most need not be read."""
        extent, dates = self._extent[bits(piece.assets)], piece.dates
        within = (extent["first"] // DAY <= dates[-1]) & (dates[0] <= extent["last"] // DAY)
        return bool(within.any()) or dates[0] < self.plausible[0] or dates[-1] > self.plausible[1]

    def _new_keys(self, block: int) -> NDArray[np.int64]:
        """The asset and minute of each usable new row, sorted: twice that, +1 for a live quote."""
        if self._keys is None or self._keys[0] != block:
            keys = [np.empty(0, np.int64)]
            for piece in (piece for piece, _ in self.pieces if piece.block == block):
                asset, time, flags = self.stored.stamps(piece)
                key = 2 * _key(asset, time) + (flags & BETWEEN > 0)
                keys.append(key[flags & (JUNK | REJECTED) == 0])
            self._keys = block, np.sort(np.concatenate(keys), kind="stable")
        return self._keys[1]

    def _gaps(self, piece: Piece, current: bool) -> NDArray[np.int64]:
        """The gap of each old row, unless its fate does not depend on one."""
        asset, time, flags = self.stored.stamps(piece)
        new, key, day = self._new_keys(piece.block), _key(asset, time), time // DAY
        position = np.searchsorted(new, 2 * key)
        rival = np.r_[new, -1][position]
        replaced = rival >> 1 == key
        # Neither a live quote nor another contract stands in for a bar.
        unrivalled = (rival == 2 * key + 1) & (flags & BETWEEN == 0)
        unrivalled |= self._contract_absent(piece)
        offset = -np.searchsorted(new, np.arange(len(self._extent)) * 2 * _BLOCK_MINUTES)
        for other, extent in self.pieces:
            if other.block < piece.block:
                offset[extent["asset"]] += extent["rows"]
        place = position + offset[asset]
        first = self._extent["first"][asset]
        if (fine := flags & FINE > 0).any():  # a download of trades may begin within a minute
            late = fine & (time > self._extent["last"][asset])
            replaced &= ~(late | (fine & (time < first)))
            place[late] = self._extent["rows"][asset[late]]

        unusable = flags & (JUNK | REJECTED) > 0
        on_new_day = np.isin(day % BLOCK_DAYS, bits(self._days[piece.block]))
        misread = np.isin(asset, self.misread if current else ())
        replaced &= ~unrivalled
        goes = np.where(unusable, on_new_day, replaced | (on_new_day & misread))
        misdated = (day < self.plausible[0]) | (day > self.plausible[1])
        goes |= misdated
        gaps = (asset.astype(np.int64) << _PLACE_BITS) + place
        spared = replaced & ~(unusable | misdated) & np.isin(gaps, self._strays)
        self._spared[piece.block].update(key[spared].tolist())
        gaps[unusable | unrivalled], gaps[goes], gaps[spared] = _STAYS, _GOES, _STAYS
        if current:
            np.maximum.at(self._last_before, asset[~unusable], time[~unusable])
            self._rolled[asset[(gaps >= 0) & (day < first // DAY)]] = True
        return gaps

    def _contract_absent(self, piece: Piece) -> NDArray[np.bool_] | bool:
        """The rows for whose minute the new version has other contracts only."""
        rivals = [new for new, _ in self.pieces if new.contracts and new.overlaps(piece)]
        if not (piece.contracts and rivals):
            return False
        old, new = self.stored.rows(piece)[1], Rows.join([self.stored.rows(p)[1] for p in rivals])
        same_asset = np.isin(_key(old.asset, old.time), _key(new.asset, new.time))
        new = new.where(new.flags & (BETWEEN | JUNK | REJECTED) == 0)
        return same_asset & ~np.isin(_key(old.instrument, old.time), _key(new.instrument, new.time))

    def _deletions(self, sizes: Counter[int], recent: Counter[int]) -> tuple[set[int], set[int]]:
        """The gaps between new rows that are deletions, and those at either end.

        Only a revision, which covers the same period as the version before, can drop its ends.
        """
        rows = self._extent["rows"].tolist()
        revised = ~self._rolled & (self._extent["last"] <= self._last_before)
        inner, ends = set(), set()
        for gap, size in sizes.items():
            asset, place = divmod(gap, 1 << _PLACE_BITS)
            if size < min(place, rows[asset] - place):
                inner.add(gap)
            elif 0 < place < rows[asset] and recent[gap]:
                revised[asset] = False
        rolling = {
            asset for mask in {p.assets for p in self.before.earlier} for asset in bits(mask)
        }
        for gap, size in recent.items():
            asset, place = divmod(gap, 1 << _PLACE_BITS)
            at_an_end = place == rows[asset] or (place == 0 and asset not in rolling)
            if revised[asset] and at_an_end and size <= rows[asset]:
                ends.add(gap)
        return inner, ends

    def _isolated(self, sizes: Counter[int], deleted: set[int]) -> list[int]:
        """The new rows that stand alone before a gap that stays, numbered as the gaps are."""
        staying = sizes.keys() - deleted
        edges = sorted(staying | {gap >> _PLACE_BITS << _PLACE_BITS for gap in staying})
        runs = (range(*pair) for pair in pairwise(edges) if pair[1] in staying)
        alone = [
            row for run in runs if len(run) <= min(_STRAY_ROWS, sizes[run.stop]) for row in run
        ]
        # A version that holds little else is a list of corrections.
        much_else = self._extent["rows"].sum() > _DOWNLOAD_FACTOR * len(alone)
        return alone if much_else and not self.misread else []

    def _without_strays(self, piece: Piece) -> list[Piece]:
        if not (spared := self._spared[piece.block]):
            return [piece]
        stray = np.isin(_key(*self.stored.stamps(piece)[:2]), list(spared))
        return self.stored.part(piece, ~stray) if stray.any() else [piece]

    def _lacking(self, recent: Counter[int], deleted: set[int]) -> dict[str, int]:
        lacking, begins = Counter[str](), self._extent["first"].min()
        for gap in recent.keys() - deleted:
            asset, place = divmod(gap, 1 << _PLACE_BITS)
            if place or (not self._extent["rows"][asset] and self._last_before[asset] >= begins):
                lacking[self.stored.assets[asset]] += recent[gap]
        return dict(lacking)


def _key(asset: NDArray[np.integer], time: NDArray[np.int64]) -> NDArray[np.int64]:
    return asset.astype(np.int64) * _BLOCK_MINUTES + time // MINUTE % _BLOCK_MINUTES
