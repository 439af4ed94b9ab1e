"""A store's bars and their quality, as xarray datasets."""

import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mqdist.schema.session import GROUP_ASSETS, block_of
from mqdist.schema.variables import DIMS
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.bars import COUNTS, FIELDS, BarStore, Tile
from mqdist.store.digest import digest
from mqdist.store.location import Location

Path = str | os.PathLike[str]


def open_bars(store: Path, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Lazy `open, high, low, close (asset, day, minute)`, NaN where there is no bar.

    The coordinate `trading` is False in breaks and outside the exchange's hours. The dataset
    keeps showing the bars as they are now, whatever is ingested later.
    """
    return lazy_bars(BarStore.open(Location.of(store, storage_options)))


def open_quality(store: Path, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """What ingest counted for each asset and day, and the coverage of its trading minutes."""
    bars = BarStore.open(Location.of(store, storage_options))
    days, counts = bars.quality()
    quality = xr.Dataset(
        {
            name: (DIMS[:2], counts[..., i], {"long_name": meaning})
            for i, (name, meaning) in enumerate(COUNTS.items())
        },
        {"asset": np.array(bars.assets, object), "day": days.astype("datetime64[ns]")},
        _attributes(bars),
    )
    coverage = quality["bars"] / bars.trading(days).sum(axis=1).clip(1)
    return quality.assign(coverage=coverage.assign_attrs(long_name="Share of minutes with a bar"))


def _read_field(tile: Tile, field: str) -> np.ndarray:
    return tile.read([field])[field]


def lazy_bars(bars: BarStore) -> xr.Dataset:
    session = bars.session
    groups = [bars.assets[i : i + GROUP_ASSETS] for i in range(0, len(bars.assets), GROUP_ASSETS)]
    blocks, lengths = np.unique(block_of(bars.days), return_counts=True)
    chunks = (tuple(map(len, groups)), tuple(lengths.tolist()), (session.bars,))
    tiles = {
        (i, j, 0): bars.tile(group, block)
        for i, group in enumerate(groups)
        for j, block in enumerate(blocks.tolist())
    }
    fields = {}
    for field in FIELDS:
        name = f"bars-{field}-{digest(bars.location, bars.fingerprint)}"
        graph = {(name, *index): (_read_field, tile, field) for index, tile in tiles.items()}
        fields[field] = (DIMS, da.Array(graph, name, chunks, meta=np.empty((0, 0, 0))))
    starts = session.first_minute + session.bar_minutes * np.arange(session.bars)
    coordinates = {
        "asset": np.array(bars.assets, object),
        "day": bars.days.astype("datetime64[ns]"),
        "minute": np.arange(session.bars),
        "time": ("minute", np.array([session.clock(start) for start in starts.tolist()], object)),
        "trading": (DIMS[1:], bars.trading(bars.days)),
    }
    return xr.Dataset(fields, coordinates, _attributes(bars))


def _attributes(bars: BarStore) -> dict[str, Any]:
    session = bars.session
    return session.model_dump(exclude_none=True) | {
        "start": f"{session.start:%H:%M}",
        "end": f"{session.end:%H:%M}",
        "breaks": " ".join(f"{start:%H:%M}-{end:%H:%M}" for start, end in session.breaks),
        "format_version": STORE_FORMAT,
        "fingerprint": bars.fingerprint,
    }
