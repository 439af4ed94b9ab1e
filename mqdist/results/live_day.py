"""One day of live forecasts: its hours, the bars that have come, and what follows from them."""

import warnings
from copy import deepcopy

import numpy as np

from mqdist.ingestion.calendars import opening_hours
from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.live import Prices, Today
from mqdist.results.forecasting import Stream
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.session import BLOCK_DAYS
from mqdist.schema.settings import MARKET

LONGEST_CLOSURE = 14  # days


class Hours:
    """Which minutes of a date trade: as the bars say, or else as the run's calendar does."""

    def __init__(self, replay: Replay) -> None:
        self.usual, self.session = replay.session, replay.schedule
        days = replay.data["day"].values[-1:]
        self.given = dict(zip(map(as_date, days), replay.trading[-1:], strict=True))
        self.blocks: dict[int, Array] = {}

    def of(self, date: np.datetime64 | None) -> Array:
        if date is not None and date in self.given and self.given[date].any():
            return self.given[date]
        if date is None or self.session.calendar is None:
            return self.usual
        block, day = divmod(int(date.astype(np.int64)), BLOCK_DAYS)
        try:
            if block not in self.blocks:
                self.blocks |= opening_hours(self.session, [block])
        except InputError as error:
            warnings.warn(f"Half days are taken for full ones. {error}", stacklevel=2)
            return self.usual
        return self.blocks[block][day] & self.session.outside_breaks

    def after(self, date: np.datetime64 | None) -> Array:
        """Those of the next session."""
        later = () if date is None else date + np.arange(1, LONGEST_CLOSURE).astype("m8[D]")
        return next((hours for hours in map(self.of, later) if hours.any()), self.usual)


def as_date(day: np.generic) -> np.datetime64 | None:
    return day.astype("M8[D]") if isinstance(day, np.datetime64) else None


class Day:
    """Bars are `put` in any order, and `catch_up` then gives what they would have in order.

    Attributes
    ----------
    taken : int
        How many minutes have passed.
    minute : int
        The minute that is forecast.
    """

    def __init__(self, stream: Stream, trading: Array, date: np.datetime64 | None = None) -> None:
        assert stream.frozen is not None
        self.stream, self.date, self.today = stream, date, Today(stream.frozen, trading)
        self.taken = self.minute = 0
        self._at_open = deepcopy(stream.universe)
        self._done = 0  # the minutes that the forecasts have taken in
        self._variance = np.full((len(stream.assets), len(trading)), np.nan)
        self._quantiles = stream.residuals.quantiles()
        self._weights: Array | None = None
        self._in_market = np.isin(stream.series, stream.replay.in_market)

    @property
    def is_over(self) -> bool:
        return not self.today.trading[self.taken :].any()

    def set_hours(self, trading: Array) -> None:
        if (changed := np.flatnonzero(trading != self.today.trading)).size:
            self.today.trading, self._weights = trading.copy(), None
            self._go_back(changed[0])

    def compare(self, minute: int, prices: Prices) -> tuple[Array, Array]:
        """(series,): which of these bars are held already, and which differ from one that is."""
        held, given = (
            np.array([found[field] for field in prices]) for found in (self.held(minute), prices)
        )
        both = np.isfinite(self.held(minute)["close"] + prices["close"])
        same = ((held == given) | np.isnan(given)).all(0)
        return both & same, both & ~same

    def ends_with(self, minute: int, prices: Prices) -> bool:
        """Whether bars without a date are this day's: they repeat it, or fill its last minute."""
        repeated, changed = self.compare(minute, prices)
        return not changed.any() and bool(repeated.any() or minute == self.taken - 1)

    def held(self, minute: int) -> Prices:
        return {field: values[:, 0, minute] for field, values in self.today.prices.items()}

    def put(self, minute: int, prices: Prices) -> None:
        has_bar = np.isfinite(prices["close"])
        for field, values in self.held(minute).items():
            values[has_bar] = prices[field][has_bar]
        self.taken = max(self.taken, minute + 1)
        if has_bar.any():
            self._go_back(minute)

    def _go_back(self, minute: int) -> None:
        """The forecasts cannot unlearn a minute, so they start again from the open."""
        if minute < self._done:
            self.stream.universe, self._done = deepcopy(self._at_open), 0

    def catch_up(self) -> Array:
        """The forecasts of the next minute that trades: (variance, parts and quantiles; asset)."""
        stream, today, first = self.stream, self.today, self._done
        if stream.replay.in_market:
            today.average_market(stream.series.index(MARKET), self._in_market, first, self.taken)
        today.prepare(first, self.taken)
        if self._weights is None:
            session = stream.replay.session
            self._weights = stream.span.weights(today.unit, today.trading[None], session)
        left = today.trading[self.taken :]
        self.minute = self.taken + int(left.argmax()) if left.any() else self.taken - 1
        # A minute that has not come has inputs of NaN, so it changes no state.
        minutes = slice(min(first, self.minute), self.minute + 1)
        if minutes.start == first:
            inputs = Inputs(*(values[..., : self.minute + 1] for values in today.inputs))
            parts = stream.universe.advance(inputs, self._weights[..., minutes], first)[:, :, 0]
            self._variance[:, minutes] = variance = stream.corrected(parts, minutes)
            quantiles = self._quantiles * np.sqrt(variance[:, -1])
            self._table = np.vstack([variance[:, -1], parts[:, :, -1], quantiles])
        self._done = self.taken
        return self._table

    def following(self, trading: Array) -> "Day":
        """The next day. It gets a copy of the state, so this one can still take late bars."""
        self.catch_up()
        stream = deepcopy(self.stream, {id(self.stream.replay): self.stream.replay})
        assert stream.frozen is not None
        stream.frozen.settle(self.today.prices, self.today.trading[None])
        stream.learn(self.today.raw[:, 0], self._variance)
        return Day(stream, trading)
