"""From a table's batches to rows on the session's clock, with the bad ones flagged."""

import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect import spacing
from mqdist.ingestion.detect.layout import TableLayout
from mqdist.ingestion.detect.names import PRICES, plain
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.table import Batch, Table
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse import zones
from mqdist.ingestion.parse.cleaning import impossible
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.ingestion.parse.stamps import Stamps, distinct, stamps_in
from mqdist.schema.errors import InputError
from mqdist.schema.rows import (
    DAY,
    DESCENDING,
    FINE,
    JUNK,
    MINUTE,
    REJECTED,
    SECOND,
    UNSORTED,
    Rows,
    stable_order,
)
from mqdist.schema.session import Session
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
        example = " ".join(str(column[int(naive.argmax())]) for column in columns)
        raise NaiveStampsError(
            f"stamps such as {example!r} carry no time zone. Add the zone that they are written "
            'in to [[source]], such as timezone = "America/New_York" or timezone = "UTC".'
        )
    return stamps if layout.zone else stamps._replace(valid=stamps.valid & stamps.aware)


class Converter:
    """Reads one table. `asset` names its rows if neither a column nor the header does."""

    def __init__(
        self,
        table: Table,
        layout: TableLayout,
        source: Source,
        session: Session,
        asset: str,
        place: str,
    ) -> None:
        self.table, self.layout, self.source, self.session = table, layout, source, session
        self.asset, self.place = asset, place
        self.notes = Notes()
        self.lines = 0
        self.seconds = source.bar_seconds
        self._valid = 0
        self._falling = 0  # positive once most steps have gone back in time

    def read(self, span: tuple[int, int] | None = None) -> Iterator[tuple[list[str], Rows]]:
        """Batches of rows, sorted by asset, each with the names of its assets."""
        doubts = None
        for batch in self.table.batches(self.layout.wanted, self.layout.spelling.decimal, span):
            self.lines = batch.last_line
            names, rows = self._convert(batch)
            if len(rows):
                doubts = self._doubts(names, rows) if doubts is None else doubts
                yield names, rows
        bad = self.notes.counts.total()
        if bad > max(self._valid, 10 * bool(self._valid)):
            example = next(chain(*self.notes.shown.values()))
            raise InputError(
                f"{bad:,} of {bad + self._valid:,} rows cannot be used, such as this one: "
                f"{example.text} Check with `mqdist inspect` how the file is read."
            )
        if doubts and not (span and span[0]):
            self.notes.add("doubts", (Note(text, self.place) for text in doubts), len(doubts))

    def _doubts(self, names: list[str], rows: Rows) -> list[str]:
        doubts = []
        if self.table.facts.get("encoding") == "cp1252" and self.source.encoding is None:
            for name in islice((name for name in names if not name.isascii()), 1):
                doubts.append(
                    f"the name {name!r} is read as cp1252. If that is wrong, set encoding."
                )
        flat = len(rows) >= 100 and (self.seconds or 0) >= 60 and np.all(rows.high == rows.low)
        if flat and np.mean(rows.close[1:] != rows.close[:-1]) > 0.2:
            doubts.append(
                "each bar's four prices are equal, so every return is zero. To use close-to-close "
                "returns, add close_only = true to [[source]]."
            )
        return doubts

    def _convert(self, batch: Batch) -> tuple[list[str], Rows]:
        time, aware, dated = stamps_of(batch, self.layout)
        names, asset, prices, origin = self._bars(batch)
        time, aware, dated, line = time[origin], aware[origin], dated[origin], batch.lines[origin]
        regime = np.zeros(len(time), np.int32)
        if self.layout.contract is not None:
            contracts, which = distinct(batch.columns[self.layout.contract])
            codes = [zlib.crc32(text.encode()) >> 2 for text in contracts.to_pylist()]
            regime = np.array(codes, np.int32)[which][origin]
        flags = np.zeros(len(time), np.uint8)
        rows = Rows(asset, time, prices[0], prices[1], prices[2], prices[3], regime, line, flags)

        priced = ~(np.isnan(rows.close) & np.isnan(rows.open) & np.isnan(rows.high))
        usable = dated & priced & (asset >= 0)
        junk = line[:0]
        if not usable.all():
            # A stamp without prices is a minute without trades, and an empty row is nothing.
            suspect = np.flatnonzero(~usable & (priced | ~dated))
            blank = ~priced[suspect] & self._blank(
                batch, np.searchsorted(batch.lines, line[suspect])
            )
            junk = np.unique(line[suspect[~blank]])
            rows, aware = rows.where(usable), aware[usable]
        self._note_junk(batch, junk)
        if not len(rows):
            return names, rows

        order = stable_order(rows.asset)
        rows, aware = rows[order], aware[order]
        same_asset = rows.asset[1:] == rows.asset[:-1]
        back, forth = _steps(rows.time, same_asset)
        self._falling += int(np.count_nonzero(back) - 3 * np.count_nonzero(forth))
        descending = self._falling > 0
        rows = self._in_utc(rows, aware, descending)
        back, forth = _steps(rows.time, same_asset)
        rows.flags[1:][forth if descending else back] |= UNSORTED
        rows = self._checked(self._on_clock(rows, descending), names)
        junk = np.r_[junk, [line for line, _ in batch.unreadable]].astype(np.int64)
        return names, spacing.thinned(_with_junk(rows, junk), descending)

    def _bars(
        self, batch: Batch
    ) -> tuple[list[str], NDArray[np.int32], list[NDArray[np.float64]], NDArray[np.intp] | slice]:
        """Assets' names, each bar's asset and prices, and the row of the batch that it is on."""
        groups, count = self.layout.prices, len(batch.lines)
        absent = np.full(count, np.nan)
        prices = [
            [
                to_floats(batch.columns[fields[name]], self.layout.spelling.decimal)
                if name in fields
                else absent
                for fields in groups.values()
            ]
            for name in PRICES
        ]
        if decimals := self.layout.implied_decimals:
            prices = [[column / 10**decimals for column in field] for field in prices]
        if len(groups) > 1:
            asset = np.repeat(np.arange(len(groups), dtype=np.int32), count)
            origin = np.tile(np.arange(count), len(groups))
            return list(groups), asset, [np.concatenate(field) for field in prices], origin
        names = [self.source.asset or next(iter(groups)) or self.asset]
        asset = np.zeros(count, np.int32)
        if self.layout.asset is not None:
            texts, which = distinct(batch.columns[self.layout.asset])
            texts = [unicodedata.normalize("NFC", text) for text in texts.to_pylist()]
            names = sorted(set(texts) - {""})
            codes = {name: code for code, name in enumerate(names)}
            asset = np.array([codes.get(text, -1) for text in texts], np.int32)[which]
        return names, asset, [field[0] for field in prices], slice(None)

    def _blank(self, batch: Batch, positions: NDArray[np.intp]) -> NDArray[np.bool_]:
        blank = np.ones(len(positions), bool)
        for i in batch.columns.keys() & {*self.layout.stamp, self.layout.asset}:
            texts, which = distinct(batch.columns[i].take(positions))
            blank &= np.array([not text.strip("\0\x1a") for text in texts.to_pylist()])[which]
        return blank

    def _note_junk(self, batch: Batch, junk: NDArray[np.int64]) -> None:
        def cells(line: int) -> str:
            row = int(np.searchsorted(batch.lines, line))
            values = (batch.columns[i][row].as_py() for i in sorted(batch.columns)[:8])
            return ",".join("" if value is None else str(value) for value in values)

        texts = chain(batch.unreadable, ((int(line), cells(line)) for line in junk))
        notes = (
            Note(f"{text[:80]!r} is not a bar; left out.", self.place, line) for line, text in texts
        )
        self.notes.add("junk lines", notes, len(junk) + len(batch.unreadable))

    def _in_utc(self, rows: Rows, aware: NDArray[np.bool_], descending: bool) -> Rows:
        if aware.all() or self.layout.zone is None:
            return rows
        offset, again = zones.to_utc(rows.time, self.layout.zone)
        offset[aware] = again[aware] = 0
        if (repeated := np.flatnonzero(again > 0)[:: -1 if descending else 1]).size:
            late = repeated[zones.second_pass(rows[repeated])]
            offset[late] -= again[late]
        skipped = again < 0
        if self.source.label == "end" and skipped.any():  # 02:00 may end the bar before the change
            skipped[skipped] = zones.to_utc(rows.time[skipped] - 1, self.layout.zone)[1] < 0
        notes = (
            Note(
                f"{np.datetime64(int(time // SECOND), 's')} does not exist in {self.layout.zone}; "
                "left out. Check timezone in [[source]].",
                self.place,
                int(line),
            )
            for time, line in zip(rows.time[skipped], rows.line[skipped], strict=True)
        )
        self.notes.add("stamps skipped by a clock change", notes, int(skipped.sum()))
        rows.flags[skipped] |= JUNK
        return replace(rows, time=rows.time - offset)

    def _on_clock(self, rows: Rows, descending: bool) -> Rows:
        """Rows stamped with their start, on the session's clock."""
        if self.seconds is None:
            self.seconds = self._bar_seconds(rows)
        time, end = rows.time, self.source.label == "end"
        if self.seconds < 60:
            time = time - end
            rows.flags[:] |= FINE | DESCENDING * descending
            filled = {
                f: np.where(np.isnan(p), rows.close, p)
                for f, p in zip(PRICES, rows.prices, strict=True)
            }
            filled["high"] = np.where(
                np.isnan(rows.high), np.fmax(rows.open, rows.close), rows.high
            )
            filled["low"] = np.where(np.isnan(rows.low), np.fmin(rows.open, rows.close), rows.low)
            rows = replace(rows, **filled)
        elif end:
            time = (time + MINUTE // 2) // MINUTE * MINUTE - self.seconds * SECOND
        offset, repeated = zones.to_wall(time, self.session.timezone)
        time = time + offset + self.session.lead * MINUTE
        regime = rows.regime + (offset // MINUTE).astype(np.int32)
        # The grid follows the wall clock, which has one place for the hour that autumn repeats.
        return replace(rows, time=time, regime=regime).where(~repeated)

    def _bar_seconds(self, rows: Rows) -> int:
        fields = next(iter(self.layout.prices.values()))
        trades = len(fields) == 1 and "clos" not in plain(self.table.header.names[fields["close"]])
        seconds, contradicting = spacing.bar_seconds(rows.asset, rows.time, rows.close, trades)
        if contradicting > 0.3 and len(rows) >= 10 and self.layout.asset is None:
            raise InputError(
                f"{contradicting:.0%} of its rows repeat a stamp with other prices. If it holds "
                "several assets, name their column with asset_column in [[source]]. If the later "
                "rows are corrections, add bar_seconds = 60."
            )
        return seconds

    def _checked(self, rows: Rows, names: list[str]) -> Rows:
        if len(names) > limits.ASSETS:
            raise InputError(f"it names over {limits.ASSETS:,} assets. Check asset_column.")
        bad = impossible(rows, self.session.max_jump) & (rows.flags & JUNK == 0)
        rows.flags[bad] |= REJECTED
        self._valid += int(np.count_nonzero(rows.flags & (JUNK | REJECTED) == 0))

        def note(i: np.intp) -> Note:
            day = np.datetime64(int(rows.time[i] // DAY), "D")
            clock = self.session.clock(rows.time[i] % DAY // MINUTE)
            prices = ", ".join(
                f"{name} {'unreadable' if p[i] == -np.inf else format(p[i], '.10g')}"
                for name, p in zip(PRICES, rows.prices, strict=True)
                if name == "close" or not np.isnan(p[i])
            )
            text = f"{names[rows.asset[i]]} on {day} at {clock} has impossible prices ({prices})"
            wide = rows.high[i] >= self.session.max_jump * rows.low[i] > 0
            remedy = " If so wide a range is real, raise max_jump in [session]." * bool(wide)
            return Note(f"{text}; left out.{remedy}", self.place, int(rows.line[i]))

        self.notes.add("rejected bars", map(note, np.flatnonzero(bad)), int(bad.sum()))
        return rows


def _steps(time: NDArray[np.int64], among: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], ...]:
    """Which steps from row to row go back in time, and which forth."""
    return (time[1:] < time[:-1]) & among, (time[1:] > time[:-1]) & among


def _with_junk(rows: Rows, lines: NDArray[np.int64]) -> Rows:
    """Junk has no asset or day of its own, so it is counted with the next row of the file."""
    if not len(lines) or not len(rows):
        return rows
    by_line = np.argsort(rows.line, kind="stable")
    stand_ins = rows[by_line[np.searchsorted(rows.line[by_line], lines).clip(max=len(rows) - 1)]]
    stand_ins.flags[:] = JUNK
    rows = Rows.join([rows, stand_ins])
    return rows[stable_order(rows.asset)]
