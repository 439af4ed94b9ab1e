"""One day of live forecasts: its hours, the bars that have come, and what follows from them."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from mqdist.ingestion.calendars import opening_hours
from mqdist.model.forecasts.correlations.books import Books
from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.live import Prices, Today
from mqdist.preparation.steps.daily import PREVIOUS, WEEK
from mqdist.results.replay import Replay
from mqdist.results.stream import Stream
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.session import BLOCK_DAYS
from mqdist.schema.settings import MARKET

LONGEST_CLOSURE = 14  # days
ABSURD_MOVE = 1000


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
        if date is None or self.session.calendar is None or self.session.daily:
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


class LastCloses(NamedTuple):
    """Of each series, for the returns of daily bars. Both are (series,)."""

    close: Array
    date: Array  # NaT if it is not known

    @classmethod
    def before_last_day(cls, replay: Replay, series: Sequence[str]) -> "LastCloses":
        closes = replay.read(series, slice(None), ["close"])["close"][:, :-1, 0]
        latest = np.where(np.isfinite(closes), np.arange(replay.days - 1), -1).max(1, initial=-1)
        closes = np.c_[closes, np.full(len(series), np.nan)]
        dates = np.array([as_date(day) for day in replay.data["day"].values], "M8[D]")
        return cls(closes[np.arange(len(series)), latest], dates[latest])

    def previous(self, date: np.datetime64 | None, max_gap: int) -> Array:
        """As `steps.daily.previous_closes` gives them."""
        age = np.array(date, "M8[D]") - self.date
        return np.where(age > np.timedelta64(WEEK + max_gap, "D"), np.nan, self.close)

    def after(self, close: Array, date: np.datetime64 | None) -> "LastCloses":
        new = np.isfinite(close)
        dates = np.where(new, np.array(date, "M8[D]"), self.date)
        return LastCloses(np.where(new, close, self.close), dates)


class Day:
    """Bars are `put` in any order, and `catch_up` then gives what they would have in order.

    Attributes
    ----------
    taken : int
        How many minutes have passed.
    minute : int
        The minute that is forecast.
    table, book_table : array
        Its variance, the parts and the quantiles by asset, and its variance and quantiles by book.
    """

    def __init__(
        self,
        stream: Stream,
        books: Books | None,
        trading: Array,
        closes: LastCloses | None,
        date: np.datetime64 | None = None,
    ) -> None:
        assert stream.frozen is not None
        self.stream, self.date, self.today = stream, date, Today(stream.frozen, trading)
        self.closes, self.taken, self.minute = closes, 0, 0
        self.books, self._at_open = books, deepcopy((stream.universe, books))
        self._done = 0  # the minutes that the forecasts have taken in
        self._variance = np.full((len(stream.spans), len(stream.assets), len(trading)), np.nan)
        self._quantiles = stream.residuals.quantiles()
        self._book_quantiles = np.empty(0) if books is None else books.residuals.quantiles()
        self._weights: list[Array] | None = None
        self._in_market = np.isin(stream.series, stream.replay.in_market)

    @property
    def is_over(self) -> bool:
        return not self.today.trading[self.taken :].any()

    def set_hours(self, trading: Array) -> None:
        if (changed := np.flatnonzero(trading != self.today.trading)).size:
            self.today.trading, self._weights = trading.copy(), None
            self._go_back(changed[0])

    def screened(self, prices: Prices) -> Prices:
        """Without the bars that cannot be. A daily one may crash, but not ABSURD_MOVE times."""
        if self.closes is None:
            return self.stream.replay.screened(dict(prices))
        start = np.where(np.isnan(prices[PREVIOUS]), self.closes.close, prices[PREVIOUS])
        absurd = abs(np.log(prices["close"]) - np.log(start)) >= np.log(ABSURD_MOVE)
        return {field: np.where(absurd, np.nan, values) for field, values in prices.items()}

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
            (self.stream.universe, self.books), self._done = deepcopy(self._at_open), 0

    def catch_up(self) -> None:
        """Forecast the next minute that trades."""
        stream, today, first = self.stream, self.today, self._done
        if self.closes is not None:
            given = today.prices[PREVIOUS][:, 0, 0]
            previous = self.closes.previous(self.date, stream.replay.settings.max_gap)
            np.copyto(given, previous, where=np.isnan(given) & np.isfinite(self.held(0)["close"]))
        if stream.replay.in_market:
            today.average_market(stream.series.index(MARKET), self._in_market, first, self.taken)
        today.prepare(first, self.taken)
        self._weights = self._weights or stream.weights(today.unit, today.trading[None])
        left = today.trading[self.taken :]
        self.minute = self.taken + int(left.argmax()) if left.any() else self.taken - 1
        # A minute that has not come has inputs of NaN, so it changes no state.
        if first <= self.minute:
            self._advance(slice(first, self.minute + 1), self._weights)
        self._done = self.taken

    def _advance(self, minutes: slice, weights: list[Array]) -> None:
        stream, first = self.stream, minutes.start
        inputs = Inputs(*(values[..., : minutes.stop] for values in self.today.inputs))
        weights = [w[..., minutes] for w in weights]
        parts = stream.universe.advance(inputs, weights, first, stream.crowd(inputs))[..., 0, :]
        self._variance[..., minutes] = variance = parts.sum(1)
        for n, clock in stream.clocks.items():
            variance[n] *= clock.factor(minutes)
        now, parts = variance[0, :, -1], parts[0, :, :, -1]
        parts[0] += now - parts.sum(0)
        self.table = np.vstack([now, parts, self._quantiles * np.sqrt(now)])
        if (books := self.books) is not None:
            given = self.today.raw[: len(now), 0, minutes], variance[-1], variance[0]
            found = books.advance(*given, first)[:, -1]
            self.book_table = np.vstack([found, self._book_quantiles * np.sqrt(found)])

    def following(self, trading: Array) -> "Day":
        """The next day. It gets a copy of the state, so this one can still take late bars."""
        self.catch_up()
        shared = {id(same): same for same in (self.stream.replay, self.stream.targets)}
        stream, books = deepcopy((self.stream, self.books), shared)
        assert stream.frozen is not None
        stream.frozen.settle(self.today.prices, self.today.trading[None])
        stream.learn(self.today.raw[: len(stream.assets)], self._variance[:, :, None].copy())
        if books is not None:
            books.end_day()
        closes = self.closes and self.closes.after(self.held(0)["close"], self.date)
        return Day(stream, books, trading, closes)
