"""The event-time model: simulate Hawkes and ZHawkes processes, fit them, and bin their events.

>>> from mqdist import events
>>> model = events.Hawkes(baseline=0.1, n_H=0.6, beta=0.5)
>>> events.fit(events.simulate(model, 50_000, seed=0)).converged
True
"""

from typing import Literal

import numpy as np
import xarray as xr

from mqdist.model.events.binning import bin_events
from mqdist.model.events.fitting import Fit, fit
from mqdist.model.events.likelihood import log_likelihood, residuals
from mqdist.model.events.model import Events, Hawkes
from mqdist.model.events.thinning import simulate
from mqdist.results.labels import simulated_dataset
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

__all__ = [
    "Events",
    "Fit",
    "Hawkes",
    "fit",
    "log_likelihood",
    "residuals",
    "simulate",
    "to_bars",
    "to_series",
]


def to_bars(
    events: Events, *, minutes: int = 300, tick: float = 1e-4, start: str = "2013-01-02"
) -> xr.Dataset:
    """One-minute `open`, `high`, `low`, `close` and counts of `events` (asset, day, minute).

    Time is cut into business days of `minutes`, and a last partial day is left out. The price
    starts at 100, and each event moves its logarithm by `tick`.

    Parameters
    ----------
    events : Events
        With signs.
    minutes : int
        The length of a day.
    tick : float
        The return of one event.
    start : str
        The date of the first day.

    Returns
    -------
    xarray.Dataset
        Bars, as `mqdist.prepare` takes them.

    Examples
    --------
    >>> record = mqdist.events.Events([0.2, 0.7, 2.5], duration=3, signs=[1, 1, -1])
    >>> mqdist.events.to_bars(record, minutes=3)["events"].values.tolist()
    [[[2, 0, 1]]]
    """
    bars = _in_ticks(events, minutes)
    for name in ("open", "high", "low", "close"):
        with np.errstate(over="ignore", invalid="ignore"):
            bars[name] = 100 * np.exp(tick * bars[name])
        if not (tick > 0 and np.isfinite(bars[name]).all() and bars[name].all()):
            raise InputError(f"tick = {tick} gives no usable prices. Use a small positive one.")
    return simulated_dataset(bars, start)


def to_series(
    events: Events,
    *,
    variance: Literal["squared", "range", "count"] = "squared",
    minutes: int = 300,
    start: str = "2013-01-02",
) -> xr.Dataset:
    """The `r` and `variance` that `mqdist.fit` takes, in ticks and not normalised.

    The variance of a bar is its squared return, the paper's range estimate, or its count of
    events. The three agree where no bar holds two events.

    Parameters
    ----------
    events : Events
        With signs.
    variance : {"squared", "range", "count"}
        Which of the three to use.
    minutes : int
        The length of a day.
    start : str
        The date of the first day.

    Returns
    -------
    xarray.Dataset
        `r` and `variance` by `(asset, day, minute)`.

    Examples
    --------
    >>> record = mqdist.events.Events([0.2, 0.7, 2.5], duration=3, signs=[1, 1, -1])
    >>> mqdist.events.to_series(record, minutes=3)["r"].values.tolist()
    [[[2.0, 0.0, -1.0]]]
    """
    bars = _in_ticks(events, minutes)
    r = bars["close"] - bars["open"]
    choices = {
        "squared": r**2,
        "range": ((bars["high"] - bars["low"] + 2 * np.abs(r)) / 3) ** 2,
        "count": bars["events"].astype(float),
    }
    if variance not in choices:
        raise InputError(f"variance is {variance!r}. Choose from {', '.join(choices)}.")
    return simulated_dataset({"r": r, "variance": choices[variance]}, start)


def _in_ticks(events: Events, minutes: int) -> dict[str, Array]:
    if not 1 <= minutes <= events.duration:
        raise InputError(
            f"{events.duration:g} minutes of events hold no whole day of {minutes} minutes. "
            "Give a longer record, or change minutes."
        )
    days = int(events.duration // minutes)
    bars = bin_events(events, days * minutes)
    return {name: values.reshape(-1, days, minutes) for name, values in bars.items()}
