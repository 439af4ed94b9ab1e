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

from mqdist.schema.errors import DamageError
from mqdist.schema.session import Session
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.bars.tiles import TileEntry
from mqdist.store.digest import digest
from mqdist.store.location import Location
from mqdist.store.root import check_format, is_store

BARS = "bars"
MANIFEST, TILES, PIECES, LEDGERS, SPARES = (
    f"{BARS}/{name}" for name in ("manifest.json", "tiles", "pieces", "ledgers", "spares")
)
SPARE_MANIFEST = f"{SPARES}/manifest.json"
# Stands in the manifest's place during a first ingest, and so tells what a killed one left from
# bars that have lost their manifest.
UNCOMMITTED = b'"The first ingest has not finished."'
_CHECKSUM = b', "checksum": '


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
        """None if there are no bars. Bars without a sound manifest are an error."""
        is_store(store)  # refuses another format version
        content = (store / MANIFEST).read()
        if content is None and not any((store / f).names() for f in (TILES, PIECES, LEDGERS)):
            return None
        if content and content.strip() == UNCOMMITTED:
            return None
        if manifest := cls._parsed(content, store):
            return manifest
        remedy = (
            "Run `mqdist ingest --full`, which restores it from its spare copy."
            if cls.spare(store)
            else f"Restore {store / BARS} from a backup. Or move that folder away, and run "
            "`mqdist ingest` to begin again with the files that you still have."
        )
        state = "missing, though the store has bars" if content is None else "damaged"
        raise DamageError(f"{store / MANIFEST} is {state}. Nothing was changed. {remedy}")

    @classmethod
    def spare(cls, store: Location) -> Self | None:
        return cls._parsed((store / SPARE_MANIFEST).read(), store)

    @classmethod
    def _parsed(cls, content: bytes | None, store: Location) -> Self | None:
        body, sealed, seal = (content or b"").rpartition(_CHECKSUM)
        if content is None or (sealed and seal.strip() != _seal(body)):
            return None
        try:
            saved = json.loads(content)
            check_format(store, saved.get("format_version", 1))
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
        except (ValueError, KeyError, TypeError, AttributeError, zlib.error):
            pass
        return None

    def fingerprint(self) -> str:
        """A name for the bars, whatever files and ingests they came from."""
        bars = [(key, self.tiles[key].digests) for key in sorted(self.tiles)]
        return digest(
            self.session.model_dump_json(),
            self.assets,
            [(key, [(i, d) for i, d in enumerate(ids) if d]) for key, ids in bars if any(ids)],
            *(self.hours[block] for block in sorted(self.hours)),
        )

    def save(self, store: Location, name: str = MANIFEST) -> None:
        saved = {
            "format_version": STORE_FORMAT,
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
        body = json.dumps(saved).encode().removesuffix(b"}")
        (store / name).write(body, _CHECKSUM, _seal(body), durable=True)


def _seal(body: bytes) -> bytes:
    """The end of the JSON object: a checksum of all before it. Formats 1 and 2 have none."""
    return f'"{digest(np.frombuffer(body, np.uint8))}"}}'.encode()
