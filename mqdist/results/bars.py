"""A store's bars and their quality, as xarray datasets."""

import os
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mqdist.results.locating import locate
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.variables import DIMS
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.bars import COUNTS, FIELDS, BarStore, Tile
from mqdist.store.digest import digest

Path = str | os.PathLike[str]
# Two blocks of trading days. Shorter chunks would read more tiles twice.
_CHUNK_DAYS = 130


def open_bars(store: Path, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a store's bars lazily. The dataset keeps showing them as they are now.

    Parameters
    ----------
    store : str or path
        A store, or a catalog that names one.
    storage_options : mapping, optional
        Passed to fsspec, for a store that is a URL.

    Returns
    -------
    xarray.Dataset
        ``open``, ``high``, ``low`` and ``close`` by ``(asset, day, minute)``, NaN where there is
        no bar. The coordinate ``trading`` is False in breaks and outside the exchange's hours.

    Examples
    --------
    >>> stamps = pd.date_range("2024-03-08 10:00", periods=300, freq="min", tz="America/New_York")
    >>> rows = pd.DataFrame({"open": 100, "high": 101, "low": 99, "close": 100.5}, stamps)
    >>> _ = mqdist.write_bars(rows, "bars", asset="ES")
    >>> dict(mqdist.open_bars("bars").sizes)
    {'asset': 1, 'day': 1, 'minute': 300}
    """
    return lazy_bars(BarStore.open(locate(store, storage_options)[0]))


def open_quality(store: Path, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open what ingest counted for each asset and day.

    Parameters
    ----------
    store : str or path
        A store, or a catalog that names one.
    storage_options : mapping, optional
        Passed to fsspec, for a store that is a URL.

    Returns
    -------
    xarray.Dataset
        Counts of bars, rows and each kind of fault by ``(asset, day)``, and ``coverage``, the share
        of trading minutes that have a bar. A name without bars appears only if some were rejected.

    Examples
    --------
    >>> stamps = pd.date_range("2024-03-08 10:00", periods=300, freq="min", tz="America/New_York")
    >>> rows = pd.DataFrame({"open": 100, "high": 101, "low": 99, "close": 100.5}, stamps)
    >>> _ = mqdist.write_bars(rows.drop(stamps[100:130]), "gappy", asset="ES")
    >>> mqdist.open_quality("gappy")["coverage"].item()
    0.9
    """
    bars = BarStore.open(locate(store, storage_options)[0])
    days, counts = bars.quality()
    quality = xr.Dataset(
        {
            name: (DIMS[:2], counts[..., i], {"long_name": meaning})
            for i, (name, meaning) in enumerate(COUNTS.items())
        },
        {"asset": np.array(bars.assets, object), "day": days.astype("datetime64[ns]")},
        _attributes(bars),
    )
    quality = quality.isel(asset=bars.traded | (quality["rejected"].values > 0).any(axis=1))
    coverage = quality["bars"] / bars.trading(days).sum(axis=1).clip(1)
    return quality.assign(coverage=coverage.assign_attrs(long_name="Share of minutes with a bar"))


def _read_field(tiles: list[Tile], days: slice, field: str) -> np.ndarray:
    parts = [tile.read([field])[field] for tile in tiles]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))[:, days]


def lazy_bars(bars: BarStore) -> xr.Dataset:
    """Chunks are all of one size, as Zarr needs, so each may draw on several tiles."""
    session = bars.session
    assets = [name for name, traded in zip(bars.assets, bars.traded, strict=True) if traded]
    groups = [assets[i : i + GROUP_ASSETS] for i in range(0, len(assets), GROUP_ASSETS)]
    blocks = session.block_of(bars.days)
    size = session.block_days if session.daily else _CHUNK_DAYS
    spans = [range(len(blocks))[i : i + size] for i in range(0, len(blocks), size)]
    chunks = (tuple(map(len, groups)), tuple(map(len, spans)), (session.bars,))
    tiles = {}
    for (i, group), (j, span) in product(enumerate(groups), enumerate(spans)):
        skipped = span.start - int(np.searchsorted(blocks, blocks[span.start]))
        within = [bars.tile(group, block) for block in np.unique(blocks[span]).tolist()]
        tiles[i, j, 0] = partial(_read_field, within, slice(skipped, skipped + len(span)))
    fields = {}
    for field in FIELDS:
        name = f"bars-{field}-{digest(bars.location, bars.fingerprint)}"
        graph = {(name, *index): (read, field) for index, read in tiles.items()}
        fields[field] = (DIMS, da.Array(graph, name, chunks, meta=np.empty((0, 0, 0))))
    starts = session.first_minute + session.bar_minutes * np.arange(session.bars)
    coordinates = {
        "asset": np.array(assets, object),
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
