"""The methods of `kernels.mq` that run the fitted equations forward."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.schema.progress import shown_progress

if TYPE_CHECKING:
    from mqdist.results.joint import Weights
    from mqdist.results.live import Live
    from mqdist.results.replay import Replay
    from mqdist.results.stream import Request


class Dynamics:
    # Each method imports what it needs, since queries alone should not wait for numba.
    def __init__(self, kernels: xr.Dataset) -> None:
        self._kernels = kernels

    def forecast(
        self,
        data: xr.Dataset,
        *,
        assets: Sequence[str] | None = None,
        partners: Mapping[str, str] | None = None,
        horizon: int | str | timedelta = 1,
        quantiles: float | Sequence[float] | None = None,
        guard: bool | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each minute's variance given the minutes before it, and the parts that sum to it.

        Parameters
        ----------
        data : xarray.Dataset
            Bars for a published run, or series for the result of `fit`. The first `window`
            usable days of bars only serve to normalise. Minutes still to come may be NaN.
        assets : list of str, optional
            By default, every fitted asset that the data have.
        partners : dict, optional
            In the pairs layout, {target: source} chooses a target's equation. By default it is
            the most significant one.
        horizon : int, duration, "close" or "tomorrow"
            An integer counts bars: at bar t, the forecast covers t to t + horizon − 1. A duration
            such as "30min" is turned into bars by the session's `bar_minutes`. "close" is the
            rest of the day from t, and "tomorrow" the whole of the next session.
        quantiles : float or list of float, optional
            Probabilities, such as 0.01, at which to give quantiles of the return over the horizon.
        guard : bool, optional
            Whether the equation is blended with a plain forecast according to its recent
            scores. By default it is, except for a result of `fit` without `memory`, and for
            a run with `seasonality = "paper"` and `cap = inf`.
        client : distributed.Client, optional
            Where groups of assets are forecast. By default, in threads of this process.
        progress : bool
            Whether to draw a progress bar, on a terminal or in a notebook.

        Returns
        -------
        xarray.Dataset
            `variance` (asset, day, minute) in the squared units of the returns, and its parts:
            `baseline`, `hawkes`, `zumbach`, `leverage`, `covariance` and, in the factor layout,
            `factors`. With `quantiles`, also `return_quantile` (probability, asset, day, minute).

        Examples
        --------
        >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=100, seed=0)
        >>> kernels = mqdist.fit(series, lags=2)
        >>> ahead = kernels.mq.forecast(series, horizon=30, quantiles=0.01)
        >>> round(ahead["variance"].mean().item() / 30, 1)
        1.0
        """
        from mqdist.results.forecasting import forecast

        replay, request = self._ask(data, "forecast", partners, horizon, quantiles, guard)
        with shown_progress(progress, transient=True) as report:
            return forecast(replay, assets, request, client, report)

    def covariance(
        self,
        bars: xr.Dataset,
        assets: Sequence[str] | None = None,
        horizon: int | str | timedelta = 1,
        *,
        days: Any = None,
        partners: Mapping[str, str] | None = None,
        guard: bool | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each minute's covariance matrix of raw returns, given the minutes before it.

        It is positive definite, and has the variances of `forecast` on its diagonal. The
        correlations are learnt from all the fitted assets of `bars`, as the days go by.

        Parameters
        ----------
        bars : xarray.Dataset
            Bars or series, as for `forecast`.
        assets : list of str, optional
            The rows and columns to give. By default, every fitted asset that the bars have.
        horizon : int, duration or "close"
            As for `forecast`.
        days : date, list or slice, optional
            The days to give, as `bars.sel(day=days)` would choose them. Earlier days are still
            learnt from. By default, all.
        partners, guard, progress
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            `covariance` (asset, other, day, minute). It is NaN for an asset that has no forecast.

        Raises
        ------
        InputError
            If it would take over half of the machine's memory. The message gives the size.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], 0.3 * np.eye(2), 0.5, correlation=0.6)
        >>> series = mqdist.simulate(process, days=40, seed=0)
        >>> found = mqdist.fit(series, lags=5).mq.covariance(series)["covariance"]
        >>> round(float((found[0, 1] / np.sqrt(found[0, 0] * found[1, 1])).mean()), 1)
        0.6
        """
        from mqdist.results.joint import covariance

        replay, request = self._ask(bars, "covariance", partners, horizon, None, guard)
        with shown_progress(progress, transient=True) as report:
            return covariance(replay, assets, request, days, report)

    def portfolio(
        self,
        bars: xr.Dataset,
        weights: Weights,
        horizon: int | str | timedelta = 1,
        quantiles: float | Sequence[float] | None = None,
        *,
        partners: Mapping[str, str] | None = None,
        guard: bool | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each minute's variance of a book's return, Σ weight × log return.

        It is wᵀ H w for the H of `covariance`, which is never stored.

        Parameters
        ----------
        bars : xarray.Dataset
            Bars or series, as for `forecast`.
        weights : dict, pandas.Series or pandas.DataFrame
            A number for each asset that is held; negative if it is short. A frame holds several
            books, with the assets along either axis.
        horizon : int, duration or "close"
            As for `forecast`.
        quantiles : float or list of float, optional
            Probabilities at which to give quantiles of the book's return, with its own tails.
        partners, guard, progress
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            `variance` (day, minute), and with `quantiles` also `return_quantile` (probability,
            day, minute). A frame of weights adds the dimension `portfolio` before `day`.

        Examples
        --------
        >>> process = mqdist.Process.exponential([0.7, 0.7], 0.3 * np.eye(2), 0.5, correlation=0.6)
        >>> series = mqdist.simulate(process, days=40, seed=0)
        >>> spread = mqdist.fit(series, lags=5).mq.portfolio(series, {"A": 1, "B": -1})
        >>> round(float(((series["r"][0] - series["r"][1]) ** 2 / spread["variance"]).mean()), 1)
        1.0
        """
        from mqdist.results.joint import portfolio

        replay, request = self._ask(bars, "portfolio", partners, horizon, quantiles, guard)
        with shown_progress(progress, transient=True) as report:
            return portfolio(replay, weights, request, report)

    def _ask(self, data: xr.Dataset, function: str, *options: Any) -> tuple[Replay, Request]:
        from mqdist.results.equations import Fitted
        from mqdist.results.replay import Replay
        from mqdist.results.stream import Request

        replay = Replay(Fitted(self._kernels), data, function)
        return replay, Request.of(replay, *options)

    def live(
        self,
        bars: xr.Dataset,
        *,
        assets: Sequence[str] | None = None,
        partners: Mapping[str, str] | None = None,
        horizon: int | str | timedelta = 1,
        quantiles: float | Sequence[float] | None = None,
        guard: bool | None = None,
        label: Literal["start", "end"] | None = None,
        weights: Weights | None = None,
    ) -> Live:
        """An object that takes one new bar for each asset, and returns the next forecasts.

        Parameters
        ----------
        bars : xarray.Dataset
            The history so far, as for `forecast`. Its last day may be under way.
        assets, partners, horizon, quantiles, guard
            As for `forecast`.
        label : "start" or "end", optional
            Which moment of its bar a stamp of the feed marks. By default it is the start, and a
            feed that begins later than expected draws a warning.
        weights : dict, pandas.Series or pandas.DataFrame, optional
            Books, as for `portfolio`. Their forecasts are then the attribute `portfolio`.

        Returns
        -------
        Live
            Its `forecast` is for the minute after the last bar, and its `update` takes that
            minute's bars.

        Examples
        --------
        >>> process = mqdist.Process(0.5, [0.3, 0.2])
        >>> bars = mqdist.simulate(process, days=40, minutes=60, bars=True, seed=0)
        >>> _ = mqdist.write_bars(bars, "store", session={"end": "11:00"})
        >>> with open("catalog.toml", "w") as file:
        ...     _ = file.write('store = "store"\\nsession.end = "11:00"\\n')
        ...     _ = file.write("prepare.window = 10\\nmodel.lags = 2\\n")
        >>> live = mqdist.calibrate("catalog.toml").mq.live(bars.isel(day=slice(39)))
        >>> live.update(bars.isel(day=39, minute=0)).columns[0], live.minute
        ('variance', 1)
        """
        from mqdist.results.live import Live

        replay, request = self._ask(bars, "live", partners, horizon, quantiles, guard)
        return Live(replay, assets, request, label, weights)

    def spillovers(self, *, direct: bool = False, lags: int | None = None) -> pd.DataFrame:
        """The share of each target's expected variance that comes from each source.

        It needs the joint or the factor layout, or one pair.

        Parameters
        ----------
        direct : bool
            Count one round of feedback only. By default every round is followed back to the
            asset in whose baseline it began.
        lags : int, optional
            How many bars of feedback count. By default, the run's `lags`. With `memory`,
            anything slower is part of the target's own baseline.

        Returns
        -------
        pandas.DataFrame
            Targets by sources, in the layout of Diebold and Yilmaz. A target's shares add up to
            one, with the column "baseline" if `direct`. The column "from others" and the rows
            "to others" and "net" are totals. Where "to others" meets "from others" is the mean
            share from others: the spillover index.

        Examples
        --------
        >>> process = mqdist.Process([0.5, 0.25], [[[0.5], [0.0]], [[0.25], [0.5]]])
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=500, seed=0), lags=1)
        >>> round(float(kernels.mq.spillovers().loc["B", "A"]), 1)
        0.5
        """
        from mqdist.results.equations import Fitted
        from mqdist.results.spillovers import spillover_table

        return spillover_table(Fitted(self._kernels), direct, lags)

    def response(
        self, source: str, *, size: float = -3.0, minutes: int | None = None
    ) -> pd.DataFrame:
        """The path of every target's expected variance after a shock to one asset.

        It needs the joint or the factor layout, or one pair. In the minute of the shock, other
        assets move as their correlation with the source implies.

        Parameters
        ----------
        source : str
            The asset that is shocked.
        size : float
            Its return in that minute, in standard deviations. The sign acts through leverage.
        minutes : int, optional
            The path's length in bars. By default 300, or twice the run's `lags` if more.

        Returns
        -------
        pandas.DataFrame
            Minutes after the shock by targets: the change of expected variance, as a share of
            the target's mean variance.

        Examples
        --------
        >>> series = mqdist.simulate(mqdist.Process(0.75, [0.25]), days=500, seed=0)
        >>> mqdist.fit(series, lags=1).mq.response("A", minutes=2)["A"].round(1).tolist()
        [2.0, 0.5]
        """
        from mqdist.results.equations import Fitted
        from mqdist.results.spillovers import response_table

        return response_table(Fitted(self._kernels), source, size, minutes)

    def simulate(
        self,
        *,
        days: int = 250,
        minutes: int = 300,
        dof: float | None = None,
        bars: bool = False,
        unit: float = 5e-4,
        start: str = "2013-01-02",
        seed: int | np.random.Generator | None = None,
        memory: bool | None = None,
    ) -> xr.Dataset:
        """Series from the fitted equations. It needs the joint or the factor layout, or one pair.

        Parameters
        ----------
        days, minutes, dof, bars, unit, start, seed
            As for `mqdist.simulate`.
        memory : bool, optional
            Whether to run the memory equation. By default it is run if the result has one.

        Returns
        -------
        xarray.Dataset
            As from `mqdist.simulate`.

        Examples
        --------
        >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=100, seed=0)
        >>> mqdist.fit(series, lags=2).mq.simulate(days=5, seed=1)["r"].shape
        (1, 5, 300)
        """
        from mqdist.model.forecasts.equations import MemoryEquation
        from mqdist.model.forecasts.paths import memory_path
        from mqdist.model.simulation import sample_path
        from mqdist.results.equations import Fitted, process_of
        from mqdist.results.simulation import simulated

        fitted = Fitted(self._kernels, memory)
        system = fitted.system()
        if remembering := [e for e in system if isinstance(e, MemoryEquation)]:
            sample = partial(memory_path, remembering)
        else:
            sample = partial(sample_path, process_of(system))
        return simulated(sample, fitted.targets, days, minutes, dof, bars, unit, start, seed)
