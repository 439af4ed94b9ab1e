"""Writing bars that already lie on the session's grid."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.tiles import overwrite
from mqdist.ingestion.load.update import Accept, updating
from mqdist.schema.errors import InputError
from mqdist.schema.session import GROUP_ASSETS, Session
from mqdist.store.bars import FIELDS
from mqdist.store.bars.ledger import Ledger, load_ledger
from mqdist.store.bars.manifest import Manifest
from mqdist.store.location import Location


def same_session(store: Location, session: Session) -> tuple[Manifest | None, Ledger]:
    """The store's state, which data from Python can add to only on the same grid."""
    if (old := Manifest.load(store)) is None:
        return None, {}
    if old.session != session:
        raise InputError(
            f"{store} holds bars of another session ({old.session}). "
            "Leave out `session`, or write to a new store."
        )
    return old, load_ledger(store, old.ledger)


def ingest_grid(
    store: Location,
    session: Session,
    assets: Sequence[str],
    days: NDArray[np.datetime64],
    fields: dict[str, Any],
    accept: Accept,
) -> IngestReport:
    """Store arrays (asset, day, minute) on sorted days. Lazy arrays are loaded tile by tile."""
    with updating(store, session, *same_session(store, session)) as update:
        update.add_assets(assets)
        blocks = session.block_of(days)
        update.add_hours(set(blocks.tolist()))
        groups = defaultdict(list)
        for position, asset in enumerate(assets):
            groups[update.assets[asset] // GROUP_ASSETS].append(position)
        for block in np.unique(blocks).tolist():
            span = slice(*np.searchsorted(blocks, [block, block + 1]))
            for group, positions in groups.items():
                rows = [update.assets[assets[position]] % GROUP_ASSETS for position in positions]
                given = {f: np.asarray(a[positions, span], np.float64) for f, a in fields.items()}
                absent = np.broadcast_to(np.nan, given["close"].shape)
                prices = [given.get(field, absent) for field in FIELDS]
                built = overwrite(
                    update.job(group, block), rows, days[span].astype(np.int32), prices
                )
                update.take(group, block, rows, built)
        return update.commit(0, accept)
