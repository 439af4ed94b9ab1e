"""The manifest: the one file whose replacement commits an ingest.

It and the ledger are JSON: Zarr cannot replace several arrays at once, and Arrow is slow to import.
"""

import json
import zlib
from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.errors import StoreError
from mqdist.schema.session import Session
from mqdist.store.bars.tiles import TileEntry
from mqdist.store.digest import digest
from mqdist.store.location import Location
from mqdist.store.root import is_store

BARS = "bars"
MANIFEST, TILES, PIECES, LEDGERS = (
    f"{BARS}/{name}" for name in ("manifest.json", "tiles", "pieces", "ledgers")
)


def _packed(array: NDArray[Any]) -> list[Any]:
    return [array.dtype.str, array.shape, b64encode(zlib.compress(array.tobytes(), 1)).decode()]


def _unpacked(dtype: str, shape: list[int], content: str) -> NDArray[Any]:
    return np.frombuffer(zlib.decompress(b64decode(content)), dtype).reshape(shape)


class Removal(NamedTuple):
    """Bars that were removed or replaced, and can still be restored."""

    number: int
    time: float
    bars: int
    what: str
    ledger: str | None  # the records that bring them back
    session: dict[str, Any]  # on whose clock their rows are


@dataclass(frozen=True)
class Manifest:
    session: Session
    assets: tuple[str, ...] = ()
    tiles: dict[tuple[int, int], TileEntry] = field(default_factory=dict)  # by group and block
    # The exchange calendar's hours (day of the block, minute), so that readers need no calendar.
    hours: dict[int, NDArray[np.bool_]] = field(default_factory=dict)
    ledger: str | None = None
    # Replaced tiles that earlier readers may still want, and since when.
    retired: dict[str, float] = field(default_factory=dict)
    removals: tuple[Removal, ...] = ()
    removal_count: int = 0  # of all there have been, so that no number is used twice

    @classmethod
    def load(cls, store: Location) -> Self | None:
        is_store(store)  # refuses another format version
        if (content := (store / MANIFEST).read()) is None:
            return None
        try:
            saved = json.loads(content)
            manifest = cls(
                Session.model_validate(saved["session"]),
                tuple(saved["assets"]),
                {
                    (group, block): TileEntry(
                        name, _unpacked(*days), _unpacked(*bars), _unpacked(*sums), tuple(ids), grid
                    )
                    for group, block, name, days, bars, sums, ids, grid in saved["tiles"]
                },
                {block: _unpacked(*hours) for block, hours in saved["hours"]},
                saved["ledger"],
                saved["retired"],
                tuple(Removal(*removal) for removal in saved.get("removals", ())),
                saved.get("removal_count", 0),
            )
            if manifest.fingerprint() == saved["fingerprint"]:
                return manifest
        except (ValueError, KeyError, TypeError, zlib.error):
            pass
        raise StoreError(
            f"{store / MANIFEST} is damaged. Restore it from a backup, or ingest into a new store."
        )

    def fingerprint(self) -> str:
        """A name for the bars, whatever files and ingests they came from."""
        bars = [(key, self.tiles[key].digests) for key in sorted(self.tiles)]
        return digest(
            self.session.model_dump_json(),
            self.assets,
            [(key, [(i, d) for i, d in enumerate(ids) if d]) for key, ids in bars if any(ids)],
            *(self.hours[block] for block in sorted(self.hours)),
        )

    def save(self, store: Location) -> None:
        saved = {
            "fingerprint": self.fingerprint(),
            "session": self.session.model_dump(mode="json"),
            "assets": self.assets,
            "ledger": self.ledger,
            "retired": self.retired,
            "removals": self.removals,
            "removal_count": self.removal_count,
            "hours": [[block, _packed(hours)] for block, hours in sorted(self.hours.items())],
            "tiles": [
                [
                    *key,
                    t.name,
                    _packed(t.days),
                    _packed(t.present),
                    _packed(t.totals),
                    t.digests,
                    t.gridded,
                ]
                for key, t in sorted(self.tiles.items())
            ],
        }
        (store / MANIFEST).write(json.dumps(saved).encode(), durable=True)
