"""From a table's batches to rows on the session's clock, with the bad ones flagged."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect import spacing
from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.detect.names import PRICES
from mqdist.ingestion.formats.table import Batch
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse import daily
from mqdist.ingestion.parse.clock import ClockReader, stamps_of
from mqdist.ingestion.parse.doubts import doubts_about
from mqdist.ingestion.parse.kinds import mixture, selected, unselected
from mqdist.ingestion.parse.numbers import to_floats, to_prices
from mqdist.ingestion.parse.screening import Screen, with_junk
from mqdist.ingestion.parse.symbols import PASSED_OVER, SymbolReader
from mqdist.schema.rows import NO_BAR, NO_LINE_END, Rows, stable_order
from mqdist.schema.session import Session
from mqdist.schema.source import Source


class TableReader:
    """Reads one table. `place` names it in the notes."""

    def __init__(self, found: FoundTable, source: Source, session: Session, place: str) -> None:
        self.found, self.source, self.session, self.place = found, source, session, place
        self.member = found.member
        self.notes = Notes()
        self.lines = 0
        self.ending = 0  # the flaws of the last line so far
        self.passed_over = 0  # rows that the source does not take
        self._symbols = SymbolReader(found, source, place, self.notes)
        self._clock = ClockReader(found, source, session, place, self.notes)
        self._screen = Screen(found.layout, session, place, self.notes)

    @property
    def seconds(self) -> int | None:
        """The length of the table's bars, 0 if under a minute. None until rows have been read."""
        return self._clock.seconds

    @property
    def can_resume(self) -> bool:
        """Whether lines that are added later can be read without those that were."""
        return self.source.day_starts is not None or self._clock.day_starts is None

    def read(self, span: tuple[int, int] | None = None) -> Iterator[tuple[list[str], Rows]]:
        """Batches of rows, sorted by asset, each with the names of its assets."""
        found, first, taken = self.found, True, False
        for whole in found.table.batches(found.wanted, found.layout.spelling.decimal, span):
            batch = selected(whole, found.layout.where)
            self.lines, taken = batch.last_line, taken or len(batch.lines) > 0
            self.passed_over += len(whole.lines) - len(batch.lines)
            names, rows = self._rows(batch)
            if len(rows):
                if first and not (span and span[0]):
                    self._note("doubts", doubts_about(found, self.source, names, rows, self._clock))
                self._check_kinds(span, names, rows, first)
                self._screen.flag_off_market(rows, names)
                self.notes.unsure_clocks.update(names if self._clock.unsure else ())
                first = False
                yield names, spacing.thinned(rows, self._clock.descending)
        if found.layout.where and self.passed_over and not taken and span is None:
            self._note("files without chosen rows", [unselected(whole, found)])
        self._screen.refuse_if_mostly_bad()

    def _note(self, kind: str, texts: Sequence[str]) -> None:
        self.notes.add(kind, (Note(text, self.place) for text in texts), len(texts))

    def _check_kinds(
        self, span: tuple[int, int] | None, names: list[str], rows: Rows, first: bool
    ) -> None:
        layout, fine = self.found.layout, (self.seconds or 0) < 60
        trades = fine and all(len(fields) == 1 for fields in layout.prices.values())
        # Bars can disagree only where stamps repeat. Trades that come in order are judged once.
        step = np.diff(rows.time)[np.diff(rows.instrument) == 0] * (-1) ** self._clock.descending
        due = first or (step < 0).any() if trades else not ((step > 0).all() or (step < 0).all())
        if due and not self.notes.counts["mixed rows"]:
            strict = not (layout.symbols.symbol or self.source.bar_seconds or fine > trades)
            if text := mixture(self.found, span, names, rows, trades, strict):
                self._note("mixed rows", [text])

    def _rows(self, batch: Batch) -> tuple[list[str], Rows]:
        count, groups = len(batch.lines), len(self.found.layout.prices)
        # With assets side by side, each row of the batch gives a bar for each.
        origin = np.tile(np.arange(count), groups) if groups > 1 else slice(None)
        stamps = stamps_of(batch, self.found.layout)
        time, aware, dated = stamps.time[origin], stamps.aware[origin], stamps.valid[origin]
        names, asset, regime, contract = self._symbols.read(batch)
        opening, high, low, close = (self._prices(batch, [name]) for name in PRICES)
        flags = np.zeros(len(time), np.uint8)
        rows = Rows(asset, time, opening, high, low, close, regime, batch.lines[origin], flags)
        if contract is not None:
            rows = replace(rows, contract=contract, volume=self._volume(batch, rows))
        if self.source.daily:
            extra = self._prices(batch, ["adjusted", "returns", "divisor"])
            with np.errstate(all="ignore"):
                rows = daily.adjusted(rows, extra, self.found)

        priced = ~(np.isnan(rows.close) & np.isnan(rows.open) & np.isnan(rows.high))
        usable = dated & priced & (asset >= 0)
        # A stamp without prices is a minute without trades.
        suspect = np.empty(0, np.intp)
        if not usable.all():
            taken = asset != PASSED_OVER
            self.passed_over += int(np.count_nonzero(~taken))
            suspect = np.flatnonzero(~usable & taken & (priced | ~dated))
            aware = aware[usable]
        junk = self._screen.junk(batch, rows.line[suspect], priced[suspect], dated[suspect])
        self.ending = NO_LINE_END * (not batch.ended) | NO_BAR * (batch.last_line in junk)
        if not len(rows := rows.where(usable)):
            return names, rows
        order = stable_order(rows.instrument)
        if not self.source.daily:
            rows = self._clock.placed(rows[order], aware[order])
        else:
            rows = daily.dated(rows[order], self.source.timezone, aware[order])
            if self.found.layout.returns and not rows.regime.any():
                rows = daily.with_bases(rows, np.r_[rows.time, stamps.time[stamps.valid]])
        return names, with_junk(self._screen.flagged(rows, names), junk)

    def _prices(self, batch: Batch, roles: Sequence[str]) -> NDArray[np.float64]:
        """For each asset side by side in turn, its column with one of these roles."""
        layout, columns = self.found.layout, []
        for fields in layout.prices.values():
            cells = next((batch.columns[fields[role]] for role in roles if role in fields), None)
            columns.append(
                np.full(len(batch.lines), np.nan)
                if cells is None
                else to_prices(cells, layout.spelling.decimal, layout.price_format)
            )
        prices = np.concatenate(columns) if len(columns) > 1 else columns[0]
        return prices / 10**layout.implied_decimals if layout.implied_decimals else prices

    def _volume(self, batch: Batch, rows: Rows) -> NDArray[np.float64]:
        """Without a column for it, activity is counted in trades, or in bars that move."""
        layout = self.found.layout
        counted = np.where(rows.high == rows.low, 0.5, 1.0)
        if layout.volume is None:
            return counted
        volume = to_floats(batch.columns[layout.volume], layout.spelling.decimal)
        # Where a feed gives no volumes, or zeros, the count still decides.
        return np.where((volume > 0) & np.isfinite(volume), volume, counted / 2**20)
