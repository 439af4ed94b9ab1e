"""Stocks that share a market and sectors, with moving correlations, from no equation of ours."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import mqdist
from mqdist.model.simulation import bars_of
from mqdist.schema.catalog import Catalog
from mqdist.schema.session import GROUP_ASSETS, Session
from mqdist.schema.variables import DIMS

SECTORS, INDEX = 5, "INDEX"
US_DAY = {"start": "09:30", "end": "16:00", "bar_minutes": 5}


def stock(n: int) -> str:
    """It is in sector n mod SECTORS."""
    return f"S{n:03}"


def sector_catalog(
    store: Path, stocks: int, days: int, session: dict, window: int = 100, seed: int = 0
) -> Catalog:
    """Write a store of the stocks and their index. The catalog has the factor layout and `memory`.

    Each log variance is a sum of autoregressions, and shocks are Student. The stocks' own variance
    is highest at the open, so correlations rise through the day.
    """
    rng, minutes = np.random.default_rng(seed), Session(**session).bars
    clock = np.linspace(0, 1, minutes)

    def source(count: int, dof: float, season: np.ndarray) -> np.ndarray:
        """The returns and their variances, as (2, count, day, minute)."""
        level = np.zeros((count, days * minutes))
        for bars, spread in [(20, 0.35), (10 * minutes, 0.45)]:
            noise = rng.standard_normal(level.shape)
            level += signal.lfilter([spread * np.sqrt(2 / bars)], [1, 1 / bars - 1], noise)
        variance = 5e-4**2 * np.exp(level).reshape(count, days, minutes) * season
        return np.array(
            [np.sqrt(variance * (dof - 2) / dof) * rng.standard_t(dof, variance.shape), variance]
        )

    def write(names: list[str], r: np.ndarray, variance: np.ndarray) -> None:
        prices = {name: (DIMS, x.round(3)) for name, x in bars_of(r, variance, rng).items()}
        coords = {"asset": names, "day": pd.bdate_range("2020-01-01", periods=days)}
        mqdist.write_bars(xr.Dataset(prices, coords), store, session=session)

    market = source(1, 8, 0.8 + 2 * (clock - 0.5) ** 2)
    sectors = source(SECTORS, 8, 0.4 + np.exp(-10 * clock))
    write([INDEX], *market)
    for first in range(0, stocks, 4 * GROUP_ASSETS):
        some = np.arange(first, min(first + 4 * GROUP_ASSETS, stocks))
        beta = rng.uniform(0.5, 1.4, (len(some), 1, 1))
        own = source(len(some), 5, 1 + 5 * np.exp(-10 * clock))
        write(
            list(map(stock, some)), *([beta, beta**2] * market + sectors[:, some % SECTORS] + own)
        )
    model = {"layout": "factor", "factors": [INDEX], "memory": True, "lags": min(50, minutes // 3)}
    return Catalog(store=str(store), session=session, prepare={"window": window}, model=model)
