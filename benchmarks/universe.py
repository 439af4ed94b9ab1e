"""A simulated store of the paper's size: one factor and 322 stocks over 2,770 days."""

import json
from pathlib import Path

import numpy as np

import mqdist
from mqdist.model.simulation import bars_of
from mqdist.schema.catalog import Catalog

FACTOR, ASSETS, DAYS, WINDOW = "INDEX", 323, 2770, 100
NAMES = [FACTOR, *(f"S{n:03}" for n in range(1, ASSETS))]
DATES = np.busday_offset("2013-01-02", np.arange(DAYS))
DAYS_AT_ONCE = 130


def simulated(folder: Path) -> Path:
    """The folder, with the store in it: about 5 GB."""
    if (folder / "complete").exists():
        return folder
    rng = np.random.default_rng(0)
    n_H = 0.6 * np.eye(ASSETS)
    n_H[1:, 0] = 0.1
    process = mqdist.Process.exponential(np.full(ASSETS, 0.3), n_H, 0.08, n_H / 8, assets=NAMES)
    beta = np.r_[0, rng.uniform(0.5, 1.5, ASSETS - 1)][:, None, None]
    for start in range(0, DAYS, DAYS_AT_ONCE):
        days = min(DAYS_AT_ONCE, DAYS - start)
        series = mqdist.simulate(process, days=days, start=str(DATES[start]), seed=rng)
        shocks, variance = 5e-4 * series["r"].values, 5e-4**2 * series["sigma2"].values
        prices = bars_of(shocks + beta * shocks[0], variance + beta**2 * variance[0], rng)
        bars = {name: (series["r"].dims, values.round(2)) for name, values in prices.items()}
        mqdist.write_bars(series.assign(bars)[list(bars)], folder / "store")
    (folder / "complete").write_text(json.dumps({"assets": ASSETS, "days": DAYS}))
    return folder


def catalog(folder: Path, layout: str, assets: int, days: int = DAYS, **model: object) -> Catalog:
    """A model of the first `assets` and the first `days`, of which WINDOW only normalise."""
    factors = [FACTOR] if layout == "factor" else []
    chosen = {"assets": NAMES[:assets], "end": str(DATES[days - 1]), "factors": factors}
    return Catalog(store=str(folder / "store"), model={"layout": layout, **chosen, **model})
