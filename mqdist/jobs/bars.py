"""Bars from files, frames or datasets: into memory, or into a store."""

import os
import uuid
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.ingestion.load import ingest, ingest_table
from mqdist.ingestion.load.grid import ingest_grid
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.update import Accept
from mqdist.results.bars import lazy_bars
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.schema.variables import DIMS
from mqdist.store.bars import FIELDS, BarStore
from mqdist.store.bars.manifest import Manifest
from mqdist.store.location import Location
from mqdist.store.lock import locked

Path = str | os.PathLike[str]
Data: TypeAlias = Path | pd.DataFrame | pd.Series | xr.Dataset
SessionLike = Session | Mapping[str, Any] | None


def read_bars(data: Data, *, session: SessionLike = None, **source_keys: Any) -> xr.Dataset:
    """Bars in memory, from a file pattern, a DataFrame or a Dataset.

    `session` and the keywords are those of a catalog's `[session]` and `[[source]]`. What an
    ingest would report is issued as warnings.
    """
    store = Location(f"memory://mqdist-{uuid.uuid4().hex}")
    try:
        report = _write(data, store, session, source_keys)
        bars = lazy_bars(BarStore.open(store)).compute(scheduler="synchronous")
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
