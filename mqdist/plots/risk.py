"""A forecast's range of returns, against the returns that came."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import BAND, BLUE, GREY, RED, label_dates, literal, module, note, panels
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS, MOST_DAYS_OF_MINUTES = 4, 10


def forecast_band(forecast: xr.Dataset, returns: xr.DataArray | None = None) -> Figure:
    """The band between a forecast's lowest and highest quantile, and the returns beyond it.

    Parameters
    ----------
    forecast : xarray.Dataset
        From `forecast` or `portfolio`, with two or more `quantiles`. Up to 4 assets or books, and
        up to 10 days unless the bars are daily.
    returns : xarray.DataArray, optional
        The log returns that were forecast, on the same coordinates. Other days are left out.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=50, seed=0)
    >>> forecast = mqdist.fit(series, lags=2).mq.forecast(series, quantiles=[0.01, 0.99])
    >>> mqdist.plots.forecast_band(forecast.isel(day=-1), series["r"]).get_suptitle()
    'Forecast returns, from the 1% to the 99% quantile'
    """
    quantiles = _quantiles(forecast)
    across = next((dim for dim in ("asset", "portfolio") if dim in quantiles.coords), "portfolio")
    quantiles = _with(quantiles, across, "day", "minute")
    low, high = (quantiles.isel(probability=end, drop=True) for end in (0, -1))
    count, days, minutes = low.shape
    if count > MOST_PANELS or (minutes > 1 and days > MOST_DAYS_OF_MINUTES):
        raise InputError(
            f"{count} series over {days} days are unreadable. Choose up to {MOST_PANELS}, and up "
            f"to {MOST_DAYS_OF_MINUTES} days of minutes, with .sel({across}=..., day=...)."
        )
    came = xr.full_like(low, np.nan) if returns is None else _on(low, returns)
    first, last = (f"{100 * p:g}%" for p in quantiles["probability"].values[[0, -1]])
    title, dates = f"Forecast returns, from the {first} to the {last} quantile", low["day"].values
    figure, axes = panels(count, 1, title, "Date" if minutes == 1 else "Bar", sharey=False)
    figure.set_figwidth(7.5)
    x = dates if minutes == 1 else np.arange(days * minutes)
    for n, ax in enumerate(axes.flat):
        below, above, r = (each.values[n].ravel() for each in (low, high, came))
        ax.fill_between(x, below, above, **BAND)
        ax.plot(x, below, x, above, color=BLUE, linewidth=0.7)
        beyond = (r < below) | (r > above)
        ax.plot(x[~beyond], r[~beyond], ".", color=GREY, markersize=2)
        ax.plot(x[beyond], r[beyond], ".", color=RED, markersize=5)
        if known := np.isfinite(r + below).sum():
            note(ax, f"{beyond.sum()} of {known} returns are outside")
        ax.margins(y=0.15)  # room for the note
        ax.set_title(literal(low[across].values[n]) if across in low.coords else "", fontsize=9)
        ax.yaxis.set_major_formatter(module("ticker").PercentFormatter(1))
    if minutes == 1:
        label_dates(axes[0, 0].xaxis)
    return figure


def _quantiles(forecast: xr.Dataset) -> xr.DataArray:
    if not isinstance(forecast, xr.Dataset) or forecast.sizes.get("probability", 0) < 2:
        raise InputError(
            "forecast_band needs two quantiles. Pass quantiles=[0.01, 0.99] to forecast or "
            "portfolio, and give it the whole result."
        )
    return forecast["return_quantile"].sortby("probability")


def _with(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """With these dimensions last, also those that a selection has dropped."""
    return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(..., *dims)


def _on(grid: xr.DataArray, returns: xr.DataArray) -> xr.DataArray:
    dims = [str(dim) for dim in grid.dims]
    if not isinstance(returns, xr.DataArray) or set(returns.dims) - set(dims):
        raise InputError(
            f"returns must be a DataArray along {', '.join(dims)}, as the forecast is. For a book, "
            "pass the weighted sum of its assets' returns."
        )
    return _with(returns, *dims).reindex_like(grid)
