"""Forecasts that follow a feed, one bar at a time."""

import warnings
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from mqdist.results.feed import Arrival, Bar, Feed
from mqdist.results.joint import Weights, books_of, checked_weights, universe_of, with_next_bar
from mqdist.results.live_day import Day, Hours, LastCloses, as_date
from mqdist.results.replay import Replay
from mqdist.results.stream import Request, Stream, chosen_assets, explain
from mqdist.schema.errors import InputError


class Live:
    """Takes one bar for each asset, and gives the forecasts that `kernels.mq.forecast` would.

    Make one with `kernels.mq.live(bars)`, which has an example.

    Attributes
    ----------
    assets : list of str
        The assets that are forecast.
    series : list of str
        The assets whose bars are needed: those above, then their other sources and factors,
        and all that make up the market.
    minute : int
        The minute of the session that is forecast now, whose bar comes next.
    forecast : pandas.DataFrame
        The latest forecasts, as `update` returned them.
    portfolio : pandas.DataFrame or None
        With `weights`, a row for each book: its `variance`, and a column for each quantile.
    """

    forecast: pd.DataFrame
    portfolio: pd.DataFrame | None = None

    def __init__(
        self,
        replay: Replay,
        assets: Sequence[str] | None,
        request: Request,
        label: str | None,
        weights: Weights | None,
    ) -> None:
        """Run through the history, up to the last bar that any series has."""
        if not replay.from_bars:
            raise InputError("Live forecasts need a published run and bars. See mqdist.calibrate.")
        self.assets = names = chosen_assets(replay, assets)
        books, levels = None, [f"q{level:g}" for level in request.levels]
        if weights is not None:
            held, request = checked_weights(weights, replay), with_next_bar(request)
            names = universe_of(replay, request, list(held.columns))
            books = books_of(held, names, request)
            self._book_labels = held.index, pd.Index(["variance", *levels])
            names = list(dict.fromkeys([*names, *self.assets]))
        stream = Stream(replay, names, request, also=[*replay.in_market, *replay.in_crowd])
        self._rows = pd.Index(names).get_indexer(pd.Index(self.assets))
        assert stream.frozen is not None
        self._fed = np.array([replay.rows[name] >= 0 for name in stream.series])  # all but a market
        self.series = list(compress(stream.series, self._fed))
        fields, minutes = stream.frozen.widest.fields, replay.data.get_index("minute")
        self._feed = Feed(self.series, fields, replay.schedule, minutes, label)
        self._replay, self._hours, self._clock_seen = replay, Hours(replay), label is not None
        columns = pd.Index(["variance", *stream.universe.parts, *levels])
        self._shown = (columns != "factors") | ("beta" in replay.fitted.kernels)
        self._labels = pd.Index(self.assets, name="asset"), columns[self._shown]
        for block in stream.run(replay.days - 1):
            if books is not None:
                books.run(block.raw, block.variance[-1], block.variance[0])
        trading = replay.trading[-1] if replay.trading[-1].any() else replay.session
        closes = LastCloses.before_last_day(replay, stream.series) if replay.minutes == 1 else None
        self._day = Day(stream, books, trading, closes, as_date(replay.data["day"].values[-1]))
        self._yesterday: Day | None = None  # kept until the next day has a bar
        self._closed: np.datetime64 | None = None
        last = replay.read(stream.series, slice(-1, None), fields)
        for minute in np.flatnonzero(np.isfinite(last["close"][:, 0]).any(0) & replay.trading[-1]):
            self._day.put(int(minute), {field: x[:, 0, minute] for field, x in last.items()})
        self._refresh()
        without = np.isnan(self._day.table[0]) & np.isin(names, self.assets)
        explain(stream.why_none(without), len(self.assets))

    def update(self, bar: Bar, *, minute: int | None = None) -> pd.DataFrame:
        """Take in one minute's bars, and forecast the next minute.

        After the last minute of the session, the forecast is for the next day's first.

        Parameters
        ----------
        bar : xarray.Dataset, pandas.DataFrame or dict
            `open`, `high`, `low` and `close` of each asset: one minute of `open_bars`, a frame
            indexed by asset, or arrays in the order of `series`. An asset that is absent or NaN
            has no bar. The clock follows any stamps that the bar carries, in a column, an index
            or a coordinate. Those without a time zone are in the session's. Minutes that are
            skipped count as missing, until their bars come late.
        minute : int, optional
            The bar's minute of the session, from 0. By default it is that of the stamps, or else
            the one that was forecast.

        Returns
        -------
        pandas.DataFrame
            A row for each asset, with `variance`, its parts, and a column such as `q0.01` for
            each quantile.

        Raises
        ------
        InputError
            If the bar only repeats earlier ones, or lies outside the session or in a day that is
            over. Nothing has changed then.
        """
        arrivals, refusals = self._feed.arrivals(bar, minute), []
        for arrival in arrivals:
            try:
                self._take(arrival)
            except InputError as refusal:  # beside new rows, old ones are those of quiet assets
                refusals.append(refusal)
        if len(refusals) == len(arrivals):
            raise refusals[-1]
        return self._refresh()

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
        if (day := self._day).taken:
            passed = np.arange(self._replay.minutes) < day.taken
            day.set_hours(day.today.trading & (passed | (not early)))
            day.taken = self._replay.minutes
        return self._refresh()

    def _refresh(self) -> pd.DataFrame:
        self._end_if_over()
        (day := self._day).catch_up()
        table = day.table[self._shown][:, self._rows]
        self.minute, self.forecast = day.minute, pd.DataFrame(table.T, *self._labels)
        if day.books is not None:
            self.portfolio = pd.DataFrame(day.book_table.T, *self._book_labels)
        return self.forecast

    def _end_if_over(self) -> None:
        if (day := self._day).is_over:
            self._yesterday, self._day = day, day.following(self._hours.after(day.date))
            self._closed = self._closed if day.date is None else day.date

    def _take(self, arrival: Arrival) -> None:
        """Put one minute's bars in their place, or refuse them and change nothing."""
        self._end_if_over()
        self._check(arrival)
        arrival = arrival._replace(prices={f: self._placed(x) for f, x in arrival.prices.items()})
        day = self._day_of(arrival)
        minute, prices = arrival.minute, day.screened(arrival.prices)
        if minute is None:
            minute = day.taken + int(day.today.trading[day.taken :].argmax())
        repeated, changed = day.compare(minute, prices)
        new = np.isfinite(prices["close"]) & ~repeated
        # Without a date, other prices may as well be tomorrow's as a correction.
        if (repeated.any() and not new.any()) or (changed.any() and arrival.date is None):
            raise InputError(
                f"Minute {minute} cannot come now: its bars have come already. Pass each bar "
                "once, or call close_day() for a new day."
            )
        if arrival.trading is not None:
            minutes = np.arange(self._replay.minutes)
            day.set_hours(np.where(minutes == minute, arrival.trading, day.today.trading))
        self._warn_of_doubts(arrival, day, np.isnan(prices["close"]))
        day.put(minute, {field: np.where(new, values, np.nan) for field, values in prices.items()})
        if day is not self._yesterday:
            self._yesterday = None
        elif new.any():
            self._day = day  # it ends again

    def _placed(self, values: np.ndarray) -> np.ndarray:
        """From the order of `series` to that of the stream."""
        placed = np.full(len(self._fed), np.nan)
        placed[self._fed] = values
        return placed

    def _check(self, arrival: Arrival) -> None:
        date, minute, session = arrival.date, arrival.minute, self._replay.schedule
        if minute is not None and not 0 <= minute < self._replay.minutes:
            raise InputError(
                f"Minute {minute} cannot come now: the day has {self._replay.minutes} minutes."
                if arrival.clock is None
                else f"The bar of {arrival.clock} is outside the session, {session.start:%H:%M} to "
                f"{session.end:%H:%M} in {session.timezone}. Leave it out, give its stamp a time "
                'zone, or pass label="end" to live if stamps mark the ends of bars.'
            )
        if date is not None and not self._hours.of(date).any():
            raise InputError(f"{session.calendar} is closed on {date}. Leave out its bars.")

    def _day_of(self, arrival: Arrival) -> Day:
        """Today, the day that has just ended, or a new one."""
        date, minute, day, yesterday = arrival.date, arrival.minute, self._day, self._yesterday
        if date is None:
            if yesterday is not None and minute and yesterday.ends_with(minute, arrival.prices):
                return yesterday
            if day.date is None and not day.taken:
                day.set_hours(self._hours.usual)
            return day
        if yesterday is not None and date == yesterday.date and minute is not None:
            return yesterday
        if (self._closed is not None and date <= self._closed) or (
            day.date is not None and date < day.date
        ):
            raise InputError(f"The day {date} is over. Pass each bar once, in order.")
        if date != day.date:
            if day.date is not None:
                self.close_day()
            self._day.set_hours(self._hours.of(date))
            self._day.date = date
        return self._day

    def _warn_of_doubts(self, arrival: Arrival, day: Day, missing: np.ndarray) -> None:
        if (absurd := missing & np.isfinite(arrival.prices["close"])).any():
            warnings.warn(
                f"The bar of {self.series[absurd[self._fed].argmax()]!r} counts as missing: its "
                "prices are too far apart to be a return. Check the feed.",
                stacklevel=4,
            )
        if arrival.clock is not None and not self._clock_seen:
            self._clock_seen = True
            if (minute := arrival.minute or 0) > day.taken and day.today.trading[minute - 1]:
                warnings.warn(
                    f"The feed starts at {arrival.clock} in {self._replay.schedule.timezone}, "
                    "later than expected, so the minutes before count as missing. If stamps mark "
                    'the ends of bars, pass label="end" to live. If they are in another zone, '
                    "give them that zone.",
                    stacklevel=4,
                )
