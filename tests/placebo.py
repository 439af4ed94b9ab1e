"""Data without cross feedback that looks as if it had some, for the tests and the benchmarks."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import mqdist
from tests.support import NSE


def shared_level(r, rng):
    """Every asset's day times exp(0.35 x), for one AR(1) x of coefficient 0.8 and unit variance."""
    x = lfilter([0.6], [1, -0.8], rng.standard_normal(r.sizes["day"] + 50))[50:]
    return r * xr.DataArray(np.exp(0.35 * x), dims="day")


def level_sample(seed, days, correlation, link=0.0, assets=2):
    """Assets with Student-5 shocks and a shared level. A acts on B with a Σφ of `link`."""
    rng, own = np.random.default_rng(seed), np.eye(assets)
    n_H = 0.5 * own
    n_H[1, 0] = link / np.sum(0.1 * np.exp(-0.1 * np.arange(1, 51)))
    process = mqdist.Process.exponential(
        np.full(assets, 0.4), n_H, 0.1, 0.06 * own, 0.08, correlation=correlation
    )
    r = mqdist.simulate(process, days=days, dof=5, seed=rng)["r"]
    return shared_level(r, rng).to_dataset(name="r")


def cross_rows(kernels):
    return kernels.mq.sums().query("effect == 'cross'")


def nse_bars(*patterns):
    keys = {"session": {"timezone": "Asia/Kolkata"}, "timezone": "Asia/Kolkata", "label": "end"}
    parts = [
        mqdist.read_bars(
            f"{NSE}/{p}.csv.gz", asset_column="index" if "index" in p else "id", **keys
        )
        for p in patterns
    ]
    return xr.concat([part.drop_vars("trading") for part in parts], "asset", join="outer")


def from_other_days(bars, shift):
    """Each asset with the minutes of another of its days, at the variance of the day replaced."""
    ratios = {name: (bars[name] / bars["open"]).values for name in ("open", "high", "low", "close")}
    prices = {name: np.full(ratio.shape, np.nan) for name, ratio in ratios.items()}
    level = (np.log(bars["close"] / bars["open"]) ** 2).mean("minute").values
    for a, variance in enumerate(level):
        days = np.flatnonzero(variance > 0)
        others = np.roll(days, shift)
        gain = np.sqrt(variance[days] / variance[others])[:, None]
        for name, ratio in ratios.items():
            prices[name][a, days] = 100 * ratio[a, others] ** gain
    return bars.copy(data=prices).assign_coords(asset=[f"~{a}" for a in bars["asset"].values])


def placebo_rows(bars, shifts, pilot="target", **options):
    """The cross effects on each real asset of every other asset's placebo, for each shift."""
    real = mqdist.prepare(bars, **options)
    names = real["asset"].values[real["r"].notnull().any("minute").sum("day") > 40].tolist()
    pairs, tables = [(a, f"~{b}") for a in names for b in names if a != b], []
    for shift in shifts:
        both = xr.concat([real, mqdist.prepare(from_other_days(bars, shift), **options)], "asset")
        rows = cross_rows(mqdist.fit(both, pairs=pairs, pilot=pilot))
        tables.append(rows[rows["target"].isin(names)])
    return pd.concat(tables)
