"""The ledger: which files have been read, and which pieces hold their rows."""

import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mqdist.schema.session import BLOCK_DAYS
from mqdist.store.bars import chunks
from mqdist.store.bars.manifest import LEDGERS
from mqdist.store.digest import digest
from mqdist.store.location import Location


def bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def mask_of(positions: Iterable[int]) -> int:
    return sum(1 << position for position in positions)


class Piece(NamedTuple):
    """Rows of one file within one block."""

    name: str
    block: int
    assets: int  # a bit for each asset, in the store's order
    days: int  # a bit for each day of the block
    lines_before: int  # lines of the file before the part that these rows count theirs from

    @property
    def dates(self) -> list[int]:
        return [self.block * BLOCK_DAYS + day for day in bits(self.days)]


class Record(NamedTuple):
    """A file as it was last read, or a table that was written from Python."""

    signature: str
    # Where two rows disagree, the one of the higher rank, and then of the later name, is kept.
    rank: int
    pieces: tuple[Piece, ...]
    history: int = 0  # how many of the pieces, from the first on, come from overwritten versions


Ledger = dict[str, Record]


def load_ledger(store: Location, name: str | None) -> Ledger:
    if name is None:
        return {}
    place = store / LEDGERS / name
    content = place.read() or b""
    if _name(content) != name:
        raise chunks.damaged(place)
    return {
        file: Record(
            signature,
            rank,
            tuple(Piece(n, b, int(a, 16), d, at) for n, b, a, d, at in pieces),
            history,
        )
        for file, (signature, rank, pieces, history) in json.loads(content).items()
    }


def save_ledger(store: Location, ledger: Ledger) -> str | None:
    if not ledger:
        return None
    saved = {
        file: (signature, rank, [(n, b, f"{a:x}", d, at) for n, b, a, d, at in pieces], history)
        for file, (signature, rank, pieces, history) in sorted(ledger.items())
    }
    content = json.dumps(saved).encode()
    (store / LEDGERS / _name(content)).write(content, durable=True)
    return _name(content)


def _name(content: bytes) -> str:
    return f"{digest(np.frombuffer(content, np.uint8))}.json"
