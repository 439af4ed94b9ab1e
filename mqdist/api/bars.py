"""Bars as xarray datasets: out of a store, into one, or straight from files."""

import os
import uuid
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from mqdist.graph.ingest import ingest, ingest_table
from mqdist.graph.ingest.grid import ingest_grid
from mqdist.graph.ingest.report import IngestReport
from mqdist.graph.ingest.update import Accept
from mqdist.schema.errors import InputError
from mqdist.schema.session import GROUP_ASSETS, Session, block_of
from mqdist.schema.source import Source
from mqdist.schema.variables import DIMS
from mqdist.schema.version import STORE_FORMAT
from mqdist.storage.bars import COUNTS, FIELDS, BarStore, Tile
from mqdist.storage.bars.manifest import Manifest
from mqdist.storage.digest import digest
from mqdist.storage.location import Location
from mqdist.storage.lock import locked

Path = str | os.PathLike[str]
Data: TypeAlias = Path | pd.DataFrame | pd.Series | xr.Dataset
SessionLike = Session | Mapping[str, Any] | None


def open_bars(store: Path, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Lazy `open, high, low, close (asset, day, minute)`, NaN where there is no bar.

    The coordinate `trading` is False in breaks and outside the exchange's hours. The dataset
    keeps showing the bars as they are now, whatever is ingested later.
    """
    return _lazy(BarStore.open(Location.of(store, storage_options)))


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


def read_bars(data: Data, *, session: SessionLike = None, **source_keys: Any) -> xr.Dataset:
    """Bars in memory, from a file pattern, a DataFrame or a Dataset.

    `session` and the keywords are those of a catalog's `[session]` and `[[source]]`. What an
    ingest would report is issued as warnings.
    """
    store = Location(f"memory://mqdist-{uuid.uuid4().hex}")
    try:
        report = _write(data, store, session, source_keys)
        bars = _lazy(BarStore.open(store)).compute(scheduler="synchronous")
    finally:
        store.remove()
    for text in report.warnings:
        warnings.warn(text, stacklevel=2)
    return bars


def write_bars(
    data: Data,
    store: Path,
    *,
    session: SessionLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **source_keys: Any,
) -> IngestReport:
    """Add to a store what `read_bars` would read.

    A Dataset with the dimensions `(asset, day, minute)` replaces each asset and day for which it
    has a bar. Without `session`, the Dataset's attributes or else the store's session apply.
    """
    location = Location.of(store, storage_options)
    with locked(location) as confirm:
        return _write(data, location, session, source_keys, lambda _: confirm())


def _write(
    data: Data, store: Location, given: SessionLike, keys: dict[str, Any], accept: Accept = None
) -> IngestReport:
    session = _session(given, data, store)
    if isinstance(data, str | os.PathLike):
        source = Source.parse({**keys, "files": os.fspath(data)}, "the keywords")
        return ingest(store, session, [source], client=None, accept=accept)
    if isinstance(data, xr.Dataset) and set(DIMS) <= set(data.dims):
        if keys:
            raise InputError(f"Bars on a grid need no {', '.join(keys)}. Leave that out.")
        return _write_grid(data, store, session, accept)
    if isinstance(data, xr.Dataset | pd.Series):
        data = data.to_dataframe() if isinstance(data, xr.Dataset) else data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"Cannot read bars from a {type(data).__name__}. "
            "Give a file pattern, a pandas DataFrame or an xarray Dataset."
        )
    return ingest_table(
        store, session, data, Source.parse({**keys, "files": "data"}, "the keywords"), accept
    )


def _session(given: SessionLike, data: Data, store: Location) -> Session:
    if isinstance(given, Session):
        return given
    if given is not None:
        return Session.parse(given, "session")
    stored = manifest.session if (manifest := Manifest.load(store)) else Session()
    attributes = data.attrs if isinstance(data, xr.Dataset) else {}
    found = {key: attributes[key] for key in Session.model_fields if key in attributes}
    if isinstance(breaks := found.get("breaks"), str):
        found["breaks"] = [span.split("-") for span in breaks.split()]
    return Session.parse(stored.model_dump() | found, "the dataset's attributes")


def _write_grid(
    data: xr.Dataset, store: Location, session: Session, accept: Accept
) -> IngestReport:
    if "close" not in data or any(set(data[f].dims) != set(DIMS) for f in FIELDS if f in data):
        raise InputError(f"The dataset needs `close`, and all its prices the dimensions {DIMS}.")
    if data.sizes["minute"] != session.bars:
        raise InputError(
            f"The dataset has {data.sizes['minute']} minutes a day and the session "
            f"{session.bars}. Give `session` a start and an end that fit."
        )
    if data["day"].dtype.kind != "M" or data["day"].isnull().any():
        raise InputError("The coordinate `day` must hold dates. Assign it datetime64 values.")
    if not data.indexes["day"].is_monotonic_increasing:
        data = data.sortby("day")
    assets = [str(asset) for asset in data["asset"].values]
    days = data["day"].values.astype("datetime64[D]")
    if len(set(assets)) < len(assets) or len(np.unique(days)) < len(days):
        raise InputError("The dataset lists an asset or a day twice. Drop the duplicates.")
    fields = {field: data[field].transpose(*DIMS).data for field in FIELDS if field in data}
    return ingest_grid(store, session, assets, days, fields, accept)


def _read_field(tile: Tile, field: str) -> np.ndarray:
    return tile.read([field])[field]


def _lazy(bars: BarStore) -> xr.Dataset:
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
