"""The bar store: immutable tiles of assets and days, and a manifest that names the current ones."""

from mqdist.store.bars.snapshot import BarStore
from mqdist.store.bars.tiles import COUNTS, FIELDS, Tile

__all__ = ["COUNTS", "FIELDS", "BarStore", "Tile"]
