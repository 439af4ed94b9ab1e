"""Bars from files, frames or datasets: into memory, or into a store."""

from __future__ import annotations

import logging
import os
import uuid
import warnings
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.ingestion.load.grid import ingest_grid
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.sources import ingest, ingest_table
from mqdist.ingestion.load.update import Accept
from mqdist.results.bars import lazy_bars
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source, SourceKeys
from mqdist.schema.variables import DIMS
from mqdist.store.bars import FIELDS, BarStore
from mqdist.store.bars.manifest import Manifest
from mqdist.store.location import Location
from mqdist.store.lock import locked

Path = str | os.PathLike[str]


class ArrowFrame(Protocol):
    """A table that exports to Arrow, as those of polars and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class DaskFrame(Protocol):
    @property
    def partitions(self) -> Any: ...


class LazyFrame(Protocol):
    def collect(self) -> Any: ...


Frame: TypeAlias = pd.DataFrame | pd.Series | ArrowFrame | DaskFrame | LazyFrame
Data: TypeAlias = Path | Frame | xr.Dataset | xr.DataArray
SessionLike = Session | Mapping[str, Any] | None


def read_bars(
    data: Data,
    *,
    session: SessionLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **source_keys: Unpack[SourceKeys],
) -> xr.Dataset:
    """Read minute bars into memory, cleaned and on the session's grid.

    Whatever `mqdist ingest` would report about the data is issued as a warning.

    Parameters
    ----------
    data : path, DataFrame or Dataset
        A file, folder, pattern or URL; a frame of pandas, Dask, polars, DuckDB or any library
        that exports to Arrow; or an xarray Dataset.
    session : dict, optional
        The keys of a catalog's `[session]`. The default is 10:00 to 15:00 in New York.
    storage_options : dict, optional
        Passed to fsspec, if `data` is a URL.
    **source_keys
        The keys of a catalog's `[[source]]`, such as `timezone`, `label`, `asset` and `symbols`.

    Returns
    -------
    xarray.Dataset
        `open`, `high`, `low` and `close` by `(asset, day, minute)`, NaN where there is no bar.

    Raises
    ------
    InputError
        If the data cannot be read, or leaves open something that a key must state.

    Examples
    --------
    >>> frame = pd.DataFrame(
    ...     {
    ...         "time": ["2024-03-08 10:00", "2024-03-08 10:01"],
    ...         "open": ["110'315", "111'000"],
    ...         "close": ["111'000", "111'005"],
    ...     }
    ... )
    >>> bars = mqdist.read_bars(
    ...     frame, asset="ZN", timezone="America/New_York", session={"end": "10:03"}
    ... )
    >>> bars["close"].sel(asset="ZN").values.tolist()
    [[111.0, 111.015625, nan]]
    """
    store = Location(f"memory://mqdist-{uuid.uuid4().hex}")
    keys = {**source_keys, **({"storage_options": storage_options} if storage_options else {})}
    try:
        report = _write(data, store, session, keys)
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
    **source_keys: Unpack[SourceKeys],
) -> IngestReport:
    """Add to a store what `read_bars` would read.

    A frame's rows overrule those of files and of earlier frames. A Dataset with the dimensions
    `(asset, day, minute)` replaces each asset and day for which it has a bar. The report's
    warnings are also logged, as the command line logs them.

    Parameters
    ----------
    data : path, DataFrame or Dataset
        As for `read_bars`.
    store : path
        A folder or an fsspec URL. It is created if need be.
    session : dict, optional
        The keys of a catalog's `[session]`. The default is the session in the Dataset's
        attributes, or else the store's.
    storage_options : dict, optional
        Passed to fsspec for the store, and for `data` if that is a URL of the same kind.
    **source_keys
        The keys of a catalog's `[[source]]`.

    Returns
    -------
    IngestReport
        Whether the store `changed`, the `warnings`, and the counts for each of its `assets`.

    Examples
    --------
    >>> times = pd.date_range("2024-03-08 10:00", periods=300, freq="min", tz="America/New_York")
    >>> frame = pd.DataFrame({"time": times, "close": 5100 + np.sin(np.arange(300))})
    >>> mqdist.write_bars(frame, "es-store", asset="ES").assets["ES"]["bars"]
    300
    >>> dict(mqdist.open_bars("es-store").sizes)
    {'asset': 1, 'day': 1, 'minute': 300}
    """
    location, keys = Location.of(store, storage_options), dict[str, Any](source_keys)
    scheme = data.partition("://")[0] if isinstance(data, str) and "://" in data else None
    if storage_options and scheme and (location.is_local or location.url.startswith(f"{scheme}:")):
        keys["storage_options"] = storage_options
    with locked(location) as confirm:
        report = _write(data, location, session, keys, lambda _: confirm())
    for text in report.warnings:
        logging.getLogger("mqdist").warning("%s", text)
    return report


def _write(
    data: Data, store: Location, given: SessionLike, keys: dict[str, Any], accept: Accept = None
) -> IngestReport:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "close").assign_attrs(data.attrs)
    try:
        return _ingest(data, store, _session(given, data, store), keys, accept)
    except InputError as error:
        if "[[source]]" in str(error) or "[session]" in str(error):
            error.add_note(
                "From Python, give the keys of [[source]] as keywords, such as wide=True, and "
                "those of [session] in session={...}."
            )
        raise


def _ingest(
    data: Data, store: Location, session: Session, keys: dict[str, Any], accept: Accept
) -> IngestReport:
    if isinstance(data, str | os.PathLike):
        source = Source.parse({**keys, "files": os.fspath(data)}, "the keywords")
        return ingest(store, session, [source], client=None, accept=accept)
    if isinstance(data, xr.Dataset) and set(DIMS) <= set(data.dims):
        if keys:
            raise InputError(f"Bars on a grid need no {', '.join(keys)}. Leave that out.")
        return _write_grid(data, store, session, accept)
    if isinstance(data, xr.Dataset):
        data = data.to_dataframe()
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
