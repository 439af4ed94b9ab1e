"""Tiles: one group of assets in one block of days, each an immutable Zarr group."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mqdist.store.bars import chunks
from mqdist.store.digest import digest, is_sealed
from mqdist.store.location import Location

FIELDS = ("open", "high", "low", "close")
# What is counted for each asset and day. `bars` and `stale` cover the window, the rest all day.
COUNTS = {
    "bars": "Bars stored",
    "rows": "Rows of files and tables that fall on this day",
    "duplicates": "Rows that repeat another exactly",
    "conflicts": "Rows overruled by a later row with the same stamp and other prices",
    "unsorted": "Rows that step back in time",
    "junk": "Unreadable lines next to this day's rows",
    "rejected": "Bars left out for impossible prices",
    "stale": "Bars whose prices all equal the previous close",
    "feed_errors": "1 if a run of bars was left out for lying at another price level",
}
COUNT = {name: position for position, name in enumerate(COUNTS)}
_DIGITS = 20


@dataclass(frozen=True)
class TileEntry:
    """What the manifest knows about a tile."""

    name: str
    days: NDArray[np.int32]  # since 1970
    present: NDArray[np.int32]  # (asset, day)
    totals: NDArray[np.int64]  # (asset, count)
    digests: tuple[str, ...]
    # Whether it holds bars that were written as a grid, and so cannot be rebuilt from rows.
    gridded: bool


def _chunk(tile: Location, name: str, dimensions: int) -> Location:
    return tile / name / ("c" + ".0" * dimensions)


def _read(tile: Location, name: str, into: NDArray[Any]) -> NDArray[Any]:
    place = _chunk(tile, name, into.ndim)
    return chunks.decode(place.read(), into, place)


def read_counts(folder: Location, entry: TileEntry) -> NDArray[np.int32]:
    shape = (*entry.present.shape, len(COUNTS))
    return _read(folder / entry.name, "quality", np.empty(shape, np.int32))


def is_sound(folder: Location, entry: TileEntry) -> bool:
    places = (_chunk(folder / entry.name, name, 3) for name in (*FIELDS, "quality"))
    return all(is_sealed(place.read() or b"") for place in places)


def _read_prices(folder: Location, entry: TileEntry, minutes: int) -> NDArray[np.float64]:
    prices = np.empty((len(FIELDS), *entry.present.shape, minutes))
    for field, into in zip(FIELDS, prices, strict=True):
        _read(folder / entry.name, field, into)
    return prices


@dataclass
class Grid:
    """A tile's content."""

    days: NDArray[np.int32]
    prices: NDArray[np.float64]  # (field, asset, day, minute)
    counts: NDArray[np.int32]  # (asset, day, count)

    @classmethod
    def empty(cls, assets: int, days: NDArray[Any], minutes: int) -> Self:
        prices = np.full((len(FIELDS), assets, len(days), minutes), np.nan)
        counts = np.zeros((assets, len(days), len(COUNTS)), np.int32)
        return cls(days.astype(np.int32), prices, counts)

    @classmethod
    def load(cls, folder: Location, entry: TileEntry, minutes: int) -> Self:
        return cls(entry.days, _read_prices(folder, entry, minutes), read_counts(folder, entry))

    @classmethod
    def without_rows(cls, folder: Location, entry: TileEntry, minutes: int) -> Self:
        """The stored prices alone, as if they had been written as a grid."""
        counts = np.zeros((*entry.present.shape, len(COUNTS)), np.int32)
        counts[..., COUNT["bars"]] = entry.present
        return cls(entry.days, _read_prices(folder, entry, minutes), counts)

    @property
    def gridded(self) -> NDArray[np.bool_]:
        """The assets and days whose bars came from no rows."""
        return (self.counts[..., COUNT["bars"]] > 0) & (self.counts[..., COUNT["rows"]] == 0)

    def over(self, old: "Grid", keep: NDArray[np.bool_]) -> "Grid":
        """This grid, with the assets and days of `old` that `keep` marks."""
        assets, _, minutes = self.prices.shape[1:]
        merged = Grid.empty(assets, np.union1d(self.days, old.days), minutes)
        for grid, wanted in ((self, self.counts.any(axis=2)), (old, keep)):
            asset, day = np.nonzero(wanted)
            position = np.searchsorted(merged.days, grid.days)[day]
            for into, values in zip(merged.prices, grid.prices, strict=True):
                into[asset, position] = values[asset, day]
            merged.counts[asset, position] = grid.counts[asset, day]
        return merged

    def save(self, folder: Location, assets: Sequence[str]) -> TileEntry | None:
        """Write the tile under a name derived from its content, unless it is empty."""
        used = self.counts.any(axis=(0, 2))
        if not used.any():
            return None
        if not used.all():
            return Grid(self.days[used], self.prices[:, :, used], self.counts[:, used]).save(
                folder, assets
            )
        present = self.counts[..., COUNT["bars"]].copy()
        digests = tuple(self._digest(asset, bars > 0) for asset, bars in enumerate(present))
        name = digest(tuple(assets), self.days, self.counts, self.prices.shape, digests)[:_DIGITS]
        self._write_zarr(folder / name, assets)
        totals = self.counts.sum(axis=1, dtype=np.int64)
        return TileEntry(name, self.days, present, totals, digests, bool(self.gridded.any()))

    def _digest(self, asset: int, traded: NDArray[np.bool_]) -> str:
        if not traded.any():
            return ""
        days = slice(None) if traded.all() else traded
        return digest(self.days[days], *(field[asset, days] for field in self.prices))[:_DIGITS]

    def _write_zarr(self, tile: Location, assets: Sequence[str]) -> None:
        """By hand, since the zarr library takes nearly twice as long to write the same group."""
        from numcodecs import VLenUTF8

        cube = ("asset", "day", "minute")
        arrays: dict[str, tuple[NDArray[Any], tuple[str, ...], dict[str, Any]]] = {
            **{field: (self.prices[i], cube, {}) for i, field in enumerate(FIELDS)},
            "quality": (self.counts, ("asset", "day", "count"), {"counts": list(COUNTS)}),
            "day": (self.days, ("day",), {"units": "days since 1970-01-01"}),
            "asset": (np.array(assets, object), ("asset",), {}),
        }
        members = {}
        for name, (values, dims, attributes) in arrays.items():
            text = values.dtype == object
            members[name] = {
                "zarr_format": 3,
                "node_type": "array",
                "shape": values.shape,
                "data_type": "string" if text else values.dtype.name,
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": values.shape}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
                "fill_value": {"O": "", "f": "NaN", "i": 0}[values.dtype.kind],
                "codecs": [{"name": "vlen-utf8", "configuration": {}}]
                if text
                else chunks.codecs(values),
                "dimension_names": dims,
                "attributes": attributes,
            }
            content = bytes(VLenUTF8().encode(values)) if text else chunks.encode(values)
            _chunk(tile, name, values.ndim).write(content)
            (tile / name / "zarr.json").write(json.dumps(members[name]).encode())
        inline = {"kind": "inline", "must_understand": False, "metadata": members}
        group = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": inline}
        (tile / "zarr.json").write(json.dumps(group).encode())


@dataclass(frozen=True)
class Cut:
    """Some assets of one stored tile, and where they and its days go in the result."""

    name: str
    assets: int
    rows: tuple[int, ...]
    targets: tuple[int, ...]
    days: bytes  # as uint16: for each day of the tile, 1 + its place in the result, or 0 for none


@dataclass(frozen=True)
class Tile:
    """A small handle on some assets' bars in one block."""

    folder: Location
    shape: tuple[int, int, int]
    cuts: tuple[Cut, ...]

    def read(self, fields: Sequence[str] = FIELDS) -> dict[str, NDArray[np.float64]]:
        """Arrays (asset, day, minute), NaN where there is no bar."""
        return {field: self._field(field) for field in fields}

    def _field(self, field: str) -> NDArray[np.float64]:
        assets, days, minutes = self.shape
        result = np.empty(self.shape)
        unfilled = np.ones((assets, days), bool)
        for cut in self.cuts:
            tile, first = self.folder / cut.name, cut.targets[0]
            if (
                cut.days == np.arange(1, days + 1, dtype=np.uint16).tobytes()
                and cut.rows == tuple(range(cut.assets))
                and cut.targets == tuple(range(first, first + cut.assets))
            ):
                _read(tile, field, result[first : first + cut.assets])
                unfilled[first : first + cut.assets] = False
                continue
            places = np.frombuffer(cut.days, np.uint16)
            stored = _read(tile, field, np.empty((cut.assets, len(places), minutes)))
            wanted = slice(None) if places.all() else places > 0
            for row, target in zip(cut.rows, cut.targets, strict=True):
                result[target, places[wanted] - 1] = stored[row, wanted]
                unfilled[target, places[wanted] - 1] = False
        result[unfilled] = np.nan
        return result
