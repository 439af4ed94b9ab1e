"""Forecasts that follow a feed, one bar at a time."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mqdist.model.forecasts.parts import PARTS
from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.live import Today
from mqdist.results.forecasting import Request, Stream, chosen_assets, explain
from mqdist.results.labels import as_names
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

Bar: TypeAlias = xr.Dataset | pd.DataFrame | Mapping[str, ArrayLike]
WHEN = ("day", "minute", "trading")  # what a dataset can say of its bar


class Live:
    """Takes one bar for each asset, and gives the forecasts that `kernels.mq.forecast` would.

    Make one with `kernels.mq.live(bars)`, which has an example.

    Attributes
    ----------
    assets : list of str
        The assets that are forecast.
    series : list of str
        The assets whose bars are needed: those above, then their other sources and factors.
    minute : int
        The minute of the session that is forecast now, whose bar comes next.
    forecast : pandas.DataFrame
        The latest forecasts, as `update` returned them.
    """

    forecast: pd.DataFrame

    def __init__(self, stream: Stream) -> None:
        assert stream.frozen is not None
        self._stream, self._frozen = stream, stream.frozen
        self.assets, self.series = list(stream.assets), list(stream.series)
        self._index, self._needed = pd.Index(self.assets, name="asset"), pd.Index(self.series)
        self._parts = [*PARTS, "factors"][: len(PARTS) + ("beta" in stream.replay.fitted.kernels)]
        levels = [f"q{level:g}" for level in stream.residuals.levels]
        self._columns = pd.Index(["variance", *self._parts, *levels])
        self._day: np.datetime64 | None = None
        self._closed: np.datetime64 | None = None

    @classmethod
    def after(cls, replay: Replay, assets: Sequence[str] | None, request: Request) -> Self:
        """Run through the history, up to the last bar that any series has."""
        if not replay.from_bars:
            raise InputError("Live forecasts need a published run and bars. See mqdist.calibrate.")
        stream = Stream(replay, chosen_assets(replay, assets), request)
        for _ in stream.run(replay.days - 1):
            pass
        live = cls(stream)
        live._open(replay.trading[-1] if replay.trading[-1].any() else replay.session)
        last = replay.read(stream.series, slice(-1, None), live._frozen.widest.fields)
        (traded,) = (np.isfinite(last["close"][:, 0]).any(0) & replay.trading[-1]).nonzero()
        if len(traded):
            live._day = replay.data["day"].values[-1]
            minutes = range(traded[-1] + 1)
            live._take(
                [{field: values[:, 0, t] for field, values in last.items()} for t in minutes]
            )
        explain(stream.why_none(live.forecast["variance"].isna()), len(live.assets))
        return live

    def update(self, bar: Bar, *, minute: int | None = None) -> pd.DataFrame:
        """Take in one minute's bars, and forecast the next minute.

        After the last minute of the session, the forecast is for the next day's first.

        Parameters
        ----------
        bar : xarray.Dataset, pandas.DataFrame or dict
            `open`, `high`, `low` and `close` of each asset: one minute of `open_bars`, a frame
            indexed by asset, or arrays in the order of `series`. An asset that is absent or NaN
            has no bar. A dataset's `day` and `minute` say when the bar is.
        minute : int, optional
            The bar's minute of the session, from 0. By default it is the one that was forecast.
            Any minutes that are skipped count as missing.

        Returns
        -------
        pandas.DataFrame
            A row for each asset, with `variance`, its parts, and a column such as `q0.01` for
            each quantile.
        """
        prices, day, trading = self._prices(bar), None, None
        if isinstance(bar, xr.Dataset):
            about: dict[Any, Any] = {
                name: bar.variables[name].values[()] for name in bar.variables if name in WHEN
            }
            day, trading = about.get("day"), about.get("trading")
            if minute is None and "minute" in about:
                labels = self._stream.replay.data.get_index("minute")
                if about["minute"] not in labels:
                    raise InputError(f"The session has no minute {about['minute']}. Check the bar.")
                minute = labels.get_loc(about["minute"])
        new_day = self._is_new(day)
        minute = self._checked(minute, new_day)
        if new_day:
            self.close_day()
        self._day = self._day if day is None else day
        if trading is not None and trading != self._today.trading[minute]:
            self._today.trading[minute] = trading
            self._weigh()
        self._take([self._no_bar] * (minute - self._taken) + [prices])
        return self.forecast

    def close_day(self, *, early: bool = False) -> pd.DataFrame:
        """End a day whose last bars did not come, and forecast the next day's first minute.

        Parameters
        ----------
        early : bool
            Whether the market closed. Otherwise the rest of the day counts as a gap in the feed.

        Returns
        -------
        pandas.DataFrame
            As from `update`.
        """
        if self._taken:
            self._today.trading[self._taken :] &= not early
            self._take([self._no_bar] * (len(self._today.trading) - self._taken))
        return self.forecast

    def _is_new(self, day: np.datetime64 | None) -> bool:
        if day is None:
            return False
        if (self._closed is not None and day <= self._closed) or (
            self._day is not None and day < self._day
        ):
            raise InputError(f"The day {str(day)[:10]} is over. Pass each bar once, in order.")
        return bool(self._day is not None and day > self._day)

    def _checked(self, minute: int | None, new_day: bool) -> int:
        session = self._stream.replay.session
        if minute is None:
            return int(session.argmax()) if new_day else self.minute
        if not (0 if new_day else self._taken) <= minute < len(session):
            raise InputError(
                f"Minute {minute} cannot come now: the day has {len(session)} minutes, and "
                f"{self._taken} have passed. Pass each bar once, or call close_day() for a new day."
            )
        return int(minute)

    def _prices(self, bar: Bar) -> dict[str, Array]:
        fields = self._frozen.widest.fields
        if absent := [field for field in fields if field not in bar]:
            raise InputError(f"The bar has no {absent[0]}. Give it {', '.join(fields)}.")
        given = bar.variables if isinstance(bar, xr.Dataset) else bar  # variables read faster
        prices = {field: np.asarray(given[field], np.float64) for field in fields}
        names = self._needed
        if isinstance(bar, xr.Dataset | pd.DataFrame):
            names = bar.index if isinstance(bar, pd.DataFrame) else bar.get_index("asset")
        if any(values.shape != names.shape for values in prices.values()) or not names.is_unique:
            raise InputError(f"A bar needs one price of each kind for each of {len(names)} assets.")
        if not names.equals(self._needed):
            rows = pd.Index(as_names(names.tolist())).get_indexer(self._needed)
            if (rows < 0).all() and len(names):
                raise InputError(f"The bar has none of the assets, such as {self.series[0]!r}.")
            prices = {field: np.append(values, np.nan)[rows] for field, values in prices.items()}
        for field, values in prices.items():
            if (wrong := (values <= 0) | np.isinf(values)).any():
                raise InputError(
                    f"The {field} of {self.series[wrong.argmax()]!r} is {values[wrong][0]}. "
                    "Pass NaN for a bar that is missing."
                )
        return prices

    @property
    def _no_bar(self) -> dict[str, Array]:
        return dict.fromkeys(self._frozen.widest.fields, np.full(len(self.series), np.nan))

    def _open(self, trading: Array) -> None:
        self._today, self._taken = Today(self._frozen, trading), 0
        self._variance = np.full((len(self.assets), len(trading)), np.nan)
        self._quantiles = self._stream.residuals.quantiles()
        self._weigh()
        self._advance(0)

    def _weigh(self) -> None:
        today, stream = self._today, self._stream
        self._weights = stream.span.weights(today.unit, today.trading[None], stream.replay.session)

    def _take(self, bars: Sequence[Mapping[str, Array]]) -> None:
        """Prepare the next minutes, and end the day if none is left."""
        today, first = self._today, self._taken
        for minute, bar in enumerate(bars, first):
            today.add(minute, bar)
        self._taken += len(bars)
        self._advance(first)
        if not today.trading[self._taken :].any():
            today.close()
            self._stream.learn(today.raw[:, 0], self._variance)
            self._closed, self._day = self._day, None
            self._open(self._stream.replay.session)

    def _advance(self, first: int) -> None:
        """Run the minutes from `first` to the next that trades, whose inputs are still NaN."""
        left = self._today.trading[self._taken :]
        self.minute = self._taken + int(left.argmax()) if left.any() else self._taken - 1
        inputs = Inputs(*(values[..., : self.minute + 1] for values in self._today.inputs))
        minutes = slice(first, self.minute + 1)
        parts = self._stream.universe.advance(inputs, self._weights[..., minutes], first)[:, :, 0]
        self._variance[:, minutes] = variance = self._stream.corrected(parts, minutes)
        quantiles = self._quantiles * np.sqrt(variance[:, -1])
        table = np.vstack([variance[:, -1], parts[: len(self._parts), :, -1], quantiles])
        self.forecast = pd.DataFrame(table.T, self._index, self._columns)
