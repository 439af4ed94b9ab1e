"""From a table's stamps to the starts of its bars, on the session's clock."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect import spacing
from mqdist.ingestion.detect.layout import FoundTable, TableLayout
from mqdist.ingestion.detect.names import plain
from mqdist.ingestion.detect.time_columns import DailyBarsError
from mqdist.ingestion.detect.trading_dates import evening_start
from mqdist.ingestion.formats.table import Batch
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse import zones
from mqdist.ingestion.parse.stamps import Stamps, stamps_in
from mqdist.schema.errors import InputError
from mqdist.schema.rows import (
    BETWEEN,
    DAY,
    DESCENDING,
    FINE,
    JUNK,
    MINUTE,
    SECOND,
    UNSORTED,
    Rows,
)
from mqdist.schema.session import Session, minutes_of
from mqdist.schema.source import Source


class NaiveStampsError(InputError):
    pass


def stamps_of(batch: Batch, layout: TableLayout) -> Stamps:
    columns = [batch.columns[i] for i in layout.stamp]
    stamps = stamps_in(columns, layout.spelling)
    if (
        layout.zone is None
        and (naive := stamps.valid & ~stamps.aware).sum() > stamps.valid.sum() / 100
    ):
        if not np.any(stamps.time[naive] % DAY) and np.ptp(stamps.time[naive]):
            raise DailyBarsError
        example = " ".join(str(column[int(naive.argmax())]) for column in columns)
        raise NaiveStampsError(
            f"stamps such as {example!r} carry no time zone. Add the zone that they are written "
            'in to [[source]], such as timezone = "America/New_York" or timezone = "UTC".'
        )
    return stamps if layout.zone else stamps._replace(valid=stamps.valid & stamps.aware)


class ClockReader:
    """Places one table's rows, and remembers what their stamps have shown so far."""

    def __init__(
        self, found: FoundTable, source: Source, session: Session, place: str, notes: Notes
    ) -> None:
        self.found, self.source, self.session = found, source, session
        self.place, self.notes = place, notes
        self.seconds = 0 if found.layout.ticks else source.bar_seconds
        self.all_aware = False
        self.all_just_early = False
        # When a date begins on the evening before, in minutes. Zero if dates are the calendar's.
        self.day_starts = None if source.day_starts is None else minutes_of(source.day_starts)
        self._falling = 0  # positive once most steps have gone back in time

    @property
    def descending(self) -> bool:
        return self._falling > 0

    @property
    def unsure(self) -> bool:
        """Whether the stated zone could be the wrong one for half of the year only."""
        if self.all_aware or (zone := self.found.layout.zone) is None:
            return False
        own, session = zones.offsets(zone), zones.offsets(self.session.timezone)
        return len(own | session) > 1 and (bool(own & session) or zone.startswith("Etc/GMT"))

    def placed(self, rows: Rows, aware: NDArray[np.bool_]) -> Rows:
        """Rows that are sorted by instrument, stamped with their start on the session's clock."""
        self.all_aware = bool(aware.all())
        instrument = rows.instrument
        same = instrument[1:] == instrument[:-1]
        rows = self._on_the_minute(rows)
        back, forth = _steps(rows.time, same)
        self._falling += int(np.count_nonzero(back) - 3 * np.count_nonzero(forth))
        unsorted = bool((forth if self.descending else back).any())
        rows = self._in_utc(self._by_calendar(rows, unsorted), aware)
        if unsorted or self.day_starts:
            back, forth = _steps(rows.time, same)
            rows.flags[1:][forth if self.descending else back] |= UNSORTED
        return self._on_session_clock(rows)

    def _on_the_minute(self, rows: Rows) -> Rows:
        """Stamps that fall a hair short are moved up, and rows between the bars are flagged."""
        if len(rows) > 1000 and _are_scattered(rows.time[:: len(rows) // 1000]):
            return rows
        phase = rows.time - rows.time // MINUTE * MINUTE
        if not phase.any():
            return rows
        name = plain(self.found.table.header.names[self.found.layout.stamp[-1]])
        closing = "close" in name or "end" in name
        distance = np.minimum(phase, MINUTE - phase)
        early = phase >= MINUTE - 2 * SECOND
        self.all_just_early = not closing and bool(np.all(early & (distance < SECOND)))
        time = rows.time
        # A pass through floating point leaves stamps within a millisecond of their second.
        noise = (phase + SECOND // 2) % SECOND - SECOND // 2
        if np.mean(slight := np.abs(noise) < SECOND // 1000) >= 0.9 and not closing:
            time = time - noise * slight
        if self.seconds is not None and self.seconds < 60:
            return replace(rows, time=time)
        # If all stamps are early by more, they mark the last moment of their own bar.
        near = distance <= 2 * SECOND
        jittered = self.all_just_early and np.ptp(distance) > 0 and distance.max() < SECOND // 10
        if jittered or (np.mean(near) >= 0.8 and np.mean(near & ~early) >= 0.2):
            time = np.where(early, rows.time + distance, time)
            rows.flags[distance > SECOND] |= BETWEEN
        elif len(rows) < 10:
            rows.flags[(distance > SECOND) & (rows.high == rows.low)] |= BETWEEN
        return replace(rows, time=time)

    def _by_calendar(self, rows: Rows, steps_back: bool) -> Rows:
        """Evening rows that carry the date of their trading day are moved to the day before."""
        if self.all_aware:
            if self.day_starts:
                raise InputError(
                    "day_starts needs stamps on a local clock, and these are epochs or carry a "
                    "zone. Remove it from [[source]], or add force_timezone = true."
                )
            return rows
        forward, ends = rows[::-1] if self.descending else rows, self.source.label == "end"
        if self.source.day_starts is None and steps_back and (found := evening_start(forward)):
            found -= ends
            if self.day_starts is None:
                clock = f"{found // 60:02}:{found % 60:02}"
                text = (
                    f"within each date the clock steps back in time, so bars from {clock} on are "
                    "taken to be dated by trading day, and to belong to the evening before. A file "
                    f'with only an evening cannot show this: add day_starts = "{clock}" to '
                    '[[source]], or day_starts = "00:00" if the dates are those of the calendar.'
                )
                self.notes.add("files dated by trading day", [Note(text, self.place)])
            self.day_starts = min(found, self.day_starts or found)
        if not self.day_starts:
            return rows
        # A bar that ends at the very start of the evening is the last of the day before it.
        evening = rows.time % DAY >= self.day_starts * MINUTE + ends
        return replace(rows, time=rows.time - DAY * evening)

    def _in_utc(self, rows: Rows, aware: NDArray[np.bool_]) -> Rows:
        zone = self.found.layout.zone
        if ahead := round(self.source.hours_ahead * 60) * MINUTE:
            rows = replace(rows, time=rows.time - ahead)
        if self.all_aware or zone is None:
            return rows
        offset, again = zones.to_utc(rows.time, zone)
        offset[aware] = again[aware] = 0
        if (repeated := np.flatnonzero(again > 0)[:: -1 if self.descending else 1]).size:
            late = repeated[zones.second_pass(rows[repeated])]
            offset[late] -= again[late]
        skipped = again < 0
        if self.source.label == "end" and skipped.any():  # 02:00 may end the bar before the change
            skipped[skipped] = zones.to_utc(rows.time[skipped] - 1, zone)[1] < 0
        notes = (
            Note(
                f"{np.datetime64(int(time // SECOND), 's')} does not exist in {zone}; "
                "left out. Check timezone in [[source]].",
                self.place,
                int(line),
            )
            for time, line in zip(rows.time[skipped], rows.line[skipped], strict=True)
        )
        self.notes.add("stamps skipped by a clock change", notes, int(skipped.sum()))
        rows.flags[skipped] |= JUNK
        return replace(rows, time=rows.time - offset)

    def _on_session_clock(self, rows: Rows) -> Rows:
        if self.seconds is None:
            self.seconds = self._bar_seconds(rows)
        time, end = rows.time, self.source.label == "end"
        if self.seconds < 60:
            time = time - end
            rows.flags[:] = rows.flags & ~np.uint8(BETWEEN) | FINE | DESCENDING * self.descending
            rows = _with_four_prices(rows)
        elif end:
            time = (time + MINUTE // 2) // MINUTE * MINUTE - self.seconds * SECOND
        offset, repeated = zones.to_wall(time, self.session.timezone)
        time = time + offset + self.session.lead * MINUTE
        regime = rows.regime + (offset // MINUTE).astype(np.int32)
        # The grid follows the wall clock, which has one place for the hour that autumn repeats.
        return replace(rows, time=time, regime=regime).where(~repeated)

    def _bar_seconds(self, rows: Rows) -> int:
        layout, names = self.found.layout, self.found.table.header.names
        fields = next(iter(layout.prices.values()))
        trades = len(fields) == 1 and "clos" not in plain(names[fields["close"]])
        bars = rows.where(rows.flags & BETWEEN == 0) if len(rows) >= 10 else rows
        return spacing.bar_seconds(bars.instrument, bars.time, bars.close, trades)


def _with_four_prices(rows: Rows) -> Rows:
    if all(np.isnan(prices).all() for prices in rows.prices[:3]):
        return replace(rows, open=rows.close, high=rows.close, low=rows.close)
    opening = np.where(np.isnan(rows.open), rows.close, rows.open)
    high = np.where(np.isnan(rows.high), np.fmax(rows.open, rows.close), rows.high)
    low = np.where(np.isnan(rows.low), np.fmin(rows.open, rows.close), rows.low)
    return replace(rows, open=opening, high=high, low=low)


def _are_scattered(time: NDArray[np.int64]) -> bool:
    """Whether stamps keep to neither the minute nor the second, as those of trades do."""
    off_minute = (time + 2 * SECOND) % MINUTE > 4 * SECOND
    off_second = (time + SECOND // 1000) % SECOND > 2 * SECOND // 1000
    return bool(np.mean(off_minute & off_second) > 0.5)


def _steps(time: NDArray[np.int64], among: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], ...]:
    """Which steps from row to row go back in time, and which forth."""
    return (time[1:] < time[:-1]) & among, (time[1:] > time[:-1]) & among
