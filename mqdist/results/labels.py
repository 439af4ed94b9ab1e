"""Checks on the datasets that callers pass, and the labels of those that they get back."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from mqdist.model.layout import Layout
from mqdist.model.process import default_names
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.session import BLOCK_DAYS, SPAN_DAYS, fitted_block_of
from mqdist.schema.settings import Model
from mqdist.schema.terms import TERMS, Term, kinds_among
from mqdist.schema.variables import DIMS, DROPPED
from mqdist.schema.version import STORE_FORMAT, VERSION


def checked(data: xr.Dataset, required: Sequence[str], function: str) -> xr.Dataset:
    """`data` with its days and minutes in order and its dimensions as (asset, day, minute)."""
    if not isinstance(data, xr.Dataset):
        raise InputError(f"{function} takes an xarray Dataset with {', '.join(required)}.")
    for name in required:
        if name not in data or set(data[name].dims) != set(DIMS):
            found = f"has dimensions {data[name].dims}" if name in data else "is missing"
            raise InputError(f"{function}: {name} {found}. Give it the dimensions {DIMS}.")
    for dim in DIMS:
        if not data.sizes[dim] or not data.get_index(dim).is_unique:
            raise InputError(
                f"{function}: {dim} is empty or repeats a label. Give each label once."
            )
    days = data["day"].values
    if isinstance(days[0], date):
        data = data.assign_coords(day=np.array([str(day)[:10] for day in days], "M8[s]"))
    for dim in DIMS[1:]:  # labels that are text have no order that can be trusted
        if data[dim].dtype.kind in "iufMm" and not data.get_index(dim).is_monotonic_increasing:
            data = data.sortby(dim)
    return data.transpose(*DIMS, ...)


def require_cubes(kernels: xr.Dataset) -> None:
    """Refuse a run that has lost its lag x lag cubes, opened alone or chosen from a history."""
    if DROPPED in kernels.attrs or not np.all(kernels.coords.get("full", True)):
        day = kernels.attrs.get("last_day") or str(kernels["as_of"].values)[:10]
        raise InputError(
            "This needs lag x lag cubes such as K, which keep_full in [run] has dropped from this "
            f"run. Use a later run, or fit it again with `mqdist calibrate --until {day}`."
        )


def as_names(labels: Any) -> list[str]:
    """One label or several, as text."""
    labels = [labels] if isinstance(labels, str | bytes | int) else labels
    return [name.decode() if isinstance(name, bytes) else str(name) for name in labels]


def names_of(data: xr.Dataset) -> list[str]:
    return as_names(data["asset"].values)


def calendar_of(data: xr.Dataset) -> tuple[Array, Array]:
    """Each day's number and block. Days without dates are taken as consecutive business days."""
    days, minutes = data["day"].values, data.sizes["minute"]
    if days.dtype.kind == "M":
        return days.astype("M8[D]").astype(np.int64), fitted_block_of(days, minutes)
    return np.arange(len(days)), np.arange(len(days)) // (BLOCK_DAYS * 5 // 7) * (minutes > 1)


def coordinates(layout: Layout) -> dict[str, tuple[tuple[str], Array]]:
    names = np.array(layout.assets, dtype=object)
    labels = {"target": names, "source": names[layout.sources]}
    coords = {dim: ((dim,), values) for dim, values in labels.items()}
    if layout.sector_of:
        sectors = [layout.sector_of.get(name, "") for name in layout.assets]
        coords["sector"] = ("target",), np.array(sectors, dtype=object)
    return coords


def attributes(
    settings: dict[str, Any], days: Array, fingerprint: str, in_market: Sequence[str] = ()
) -> dict[str, Any]:
    first, last = (days.astype("M8[D]") if days.dtype.kind == "M" else days)[[0, -1]]
    return {
        "format_version": STORE_FORMAT,
        "mqdist_version": VERSION,
        **{key: settings["model"][key] for key in ("layout", "method", "lags")},
        "terms": json.dumps([name for name in TERMS if Model(**settings["model"]).has(name)]),
        "settings": json.dumps(settings),
        "first_day": str(first),
        "last_day": str(last),
        "fingerprint": fingerprint,
        **({"in_market": json.dumps(list(in_market))} if in_market else {}),
    }


def fitted_daily(kernels: xr.Dataset) -> bool:
    return bool(json.loads(kernels.attrs.get("settings", "{}")).get("session", {}).get("daily"))


def periods_of(kernels: xr.Dataset) -> str:
    """What the `within` effects give a baseline each, as in "within days"."""
    return f"spans of {SPAN_DAYS // 7} weeks" if fitted_daily(kernels) else "days"


def kinds_of(kernels: xr.Dataset) -> dict[str, Term]:
    """A run's own kinds of feedback. A run that records no terms has only the standard ones."""
    fitted = json.loads(kernels.attrs.get("terms", "[]"))
    for name in set(fitted) - set(TERMS):
        raise InputError(f"This run has the term {name!r}, unknown to this mqdist. Upgrade it.")
    return kinds_among(fitted)


def simulated_dataset(
    cubes: dict[str, Array], start: str, assets: Sequence[str] = ()
) -> xr.Dataset:
    """(asset, day, minute) cubes, labelled with business days from `start`."""
    count, days, minutes = next(iter(cubes.values())).shape
    coords = {
        "asset": np.array(assets or default_names(count), dtype=object),
        "day": np.busday_offset(start, np.arange(days), roll="forward").astype("M8[s]"),
        "minute": np.arange(minutes),
    }
    return xr.Dataset({name: (DIMS, cube) for name, cube in cubes.items()}, coords)


def trading_of(bars: xr.Dataset) -> Array:
    """(day, minute): whether the market is open. Always, unless the bars say otherwise."""
    if "trading" in bars.variables:
        return np.asarray(bars["trading"].transpose("day", "minute"), dtype=bool)
    return np.ones((bars.sizes["day"], bars.sizes["minute"]), bool)
