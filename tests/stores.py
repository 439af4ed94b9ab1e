"""Small simulated stores and their catalogs."""

import json

import numpy as np
import xarray as xr

import mqdist
from tests.support import mild

SESSION = {"start": "10:00", "end": "11:00"}
FIELDS = ["open", "high", "low", "close"]


def simulated_bars(assets=3, days=400, minutes=60, seed=0, **others):
    process = mild(assets, lags=5, **others)
    return mqdist.simulate(process, days=days, minutes=minutes, bars=True, seed=seed)[FIELDS]


def bars_with(r):
    """Bars whose log returns are `r`."""
    close = 100 * np.exp(r.cumsum("minute"))
    open_ = close / np.exp(r)
    extremes = {"high": np.maximum(open_, close), "low": np.minimum(open_, close)}
    return xr.Dataset({"open": open_, **extremes, "close": close.where(r.notnull())})


def catalog(folder, bars=None, session=SESSION, **sections):
    """Write `bars` to the folder's store, and a catalog for it."""
    folder.mkdir(exist_ok=True)
    if bars is not None:
        mqdist.write_bars(bars, folder / "store", session=session)
    defaults = {"session": session, "prepare": {"window": 20}, "model": {"lags": 5}}
    lines = ['store = "store"']
    for name in defaults | sections:
        lines.append(f"[{name}]")
        for key, value in (defaults.get(name, {}) | sections.get(name, {})).items():
            text = json.dumps(value)
            lines.append(f"{key} = {text.replace(':', ' =') if isinstance(value, dict) else text}")
    (folder / "catalog.toml").write_text("\n".join(lines))
    return folder / "catalog.toml"
