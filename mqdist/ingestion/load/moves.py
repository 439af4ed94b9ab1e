"""Recognising a file under a new path, from its name and from the rows that it holds."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

from mqdist.ingestion.load.survey import Match, Survey, parts_of, shared_start, unnumbered
from mqdist.store.bars.ledger import Piece, Record
from mqdist.store.location import Location
from mqdist.store.paths import absolute, is_another


def former_keys(
    store: Location, surveyed: Survey, pieces: Mapping[str, Sequence[Piece]]
) -> dict[str, str]:
    """For each file that seems new but is not, the key of the record that it left behind."""
    unmatched = defaultdict(list)
    for key, record in surveyed.ledger.items():
        if record.signature and key not in surveyed.found:
            for mark in _marks(record.origin.path or unnumbered(key), record.pieces):
                unmatched[mark].append(key)

    candidates = []
    for key, match in surveyed.news.items():
        if unmatched and key not in surveyed.ledger:
            for former in {k for m in _marks(match.origin.path, pieces[key]) for k in unmatched[m]}:
                record = surveyed.ledger[former]
                if likeness := _likeness(store, unnumbered(former), record, match, pieces[key]):
                    candidates.append((likeness, key, former))

    moved: dict[str, str] = {}
    taken = set()
    for _, key, former in sorted(candidates, reverse=True):
        if key not in moved and former not in taken:
            moved[key] = former
            taken.add(former)
    return moved


def _marks(path: str, pieces: Sequence[Piece]) -> set[object]:
    """A file's name in each of its blocks, and its rows. Either may survive a move."""
    return {mark for p in pieces for mark in ((p.name, p.share), (p.block, parts_of(path)[-1]))}


def _likeness(
    store: Location, key: str, record: Record, match: Match, pieces: Sequence[Piece]
) -> tuple[int, bool, bool] | None:
    """How surely the record is the file's own; None if it is not."""
    ends = [parts_of(path)[::-1] for path in (record.origin.path or key, match.origin.path)]
    shared_end = shared_start(*ends)
    same_rows = not {p.name for p in pieces}.isdisjoint(p.name for p in record.current)
    if not (shared_end or same_rows):
        return None
    if not any(old.overlaps(new) for old, new in product(record.pieces, pieces)):
        return None
    catalog = record.origin.catalog
    if os.path.exists(record.origin.path or absolute(store, key)) or "://" in key:
        # It was copied, or lies on a server. Only its own catalog can have turned to the copy.
        turned = bool(catalog) and not is_another(store, catalog, match.origin.catalog)
        if not (shared_end and (turned or (same_rows and not catalog))):
            return None
    return shared_end, same_rows, record.rank == match.rank
