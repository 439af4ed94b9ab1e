"""The mean variance of each minute of the day."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import BLUE, RED, literal, module, note, panels
from mqdist.preparation.steps.returns import price_fields, raw_series
from mqdist.results.labels import checked, trading_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Preparation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ASSETS, COLUMNS, DAYS_AT_ONCE = 12, 3, 512
BASIS_POINT = 1e-4


def intraday_profiles(bars: xr.Dataset) -> Figure:
    """Each asset's mean squared volatility by time of day, before any normalisation.

    It is the range-based estimate, or the squared return for bars without `high`. Gaps and thin
    days are treated as by the defaults of `prepare`.

    Parameters
    ----------
    bars : xarray.Dataset
        Of up to 12 assets.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bars = mqdist.simulate(mqdist.Process(0.5, [0.3]), days=20, bars=True, seed=0)
    >>> mqdist.plots.intraday_profiles(bars).get_suptitle()
    'Intraday profile'
    """
    is_dataset = isinstance(bars, xr.Dataset)
    if is_dataset and "asset" in bars.coords and "asset" not in bars.dims:
        bars = bars.expand_dims("asset")
    if is_dataset and bars.sizes.get("minute") == 1:
        raise InputError("These are daily bars, which have no profile within the day.")
    variance = "range" if is_dataset and "high" in bars else "squared"
    settings = Preparation.parse({"variance": variance}, "intraday_profiles")
    bars = checked(bars, price_fields(settings), "intraday_profiles")
    assets = bars["asset"].values
    if len(assets) > MOST_ASSETS:
        raise InputError(
            f"Profiles of {len(assets)} assets are unreadable. Choose up to {MOST_ASSETS} with "
            ".sel(asset=[...])."
        )
    rows = -(-len(assets) // COLUMNS)
    zone = f" ({bars.attrs['timezone']})" if "timezone" in bars.attrs else ""
    caption = f"Time of day{zone}" if "time" in bars.coords else "Minute of the session"
    figure, axes = panels(rows, -(-len(assets) // rows), "Intraday profile", caption, sharey=False)
    for ax in axes[:, 0]:
        ax.set_ylabel("Mean σ² (bp²)", fontsize=9)
    minute = bars["minute"].values
    for ax, asset, profile in zip(axes.flat, assets, _profiles(bars, settings), strict=False):
        ax.set_title(literal(asset), fontsize=9)
        ax.tick_params(labelbottom=True)
        if np.isnan(profile).all():
            note(ax, "no usable day", colour=RED, centre=True)
            continue
        ax.plot(minute, profile / BASIS_POINT**2, color=BLUE, linewidth=1.1)
        ax.set_ylim(0, 1.1 * np.nanmax(profile) / BASIS_POINT**2)
    for ax in axes.flat[len(assets) :]:
        ax.remove()
    if "time" in bars.coords:
        locator = module("ticker").MaxNLocator(6, steps=[1, 1.2, 1.5, 3, 6, 10], integer=True)
        ticks = np.isin(minute, locator.tick_values(minute[0], minute[-1]))
        axes[0, 0].set_xticks(minute[ticks], bars["time"].values[ticks])
    return figure


def _profiles(bars: xr.Dataset, settings: Preparation) -> Array:
    total, count = np.zeros((2, bars.sizes["asset"], bars.sizes["minute"]))
    for start in range(0, bars.sizes["day"], DAYS_AT_ONCE):
        part = bars.isel(day=slice(start, start + DAYS_AT_ONCE))
        prices = {name: part[name].values for name in price_fields(settings)}
        raw = raw_series(prices, trading_of(part), settings)
        variance = raw.r**2 if raw.variance is None else raw.variance
        total += np.nansum(variance, axis=1, dtype=float)
        count += np.isfinite(variance).sum(axis=1)
    return total / np.where(count, count, np.nan)
