"""The lines and rows of a table that cannot be bars: each is reported with its likely cause."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect.layout import TableLayout
from mqdist.ingestion.detect.names import PRICES
from mqdist.ingestion.formats.table import Batch
from mqdist.ingestion.notes import SHOWN, Note, Notes
from mqdist.ingestion.parse.cleaning import impossible, moment
from mqdist.ingestion.parse.prints import off_market
from mqdist.ingestion.parse.stamps import distinct
from mqdist.schema.errors import InputError
from mqdist.schema.rows import JUNK, REJECTED, Rows, run_starts, stable_order
from mqdist.schema.session import Session

_JUNK_REMEDIES = {
    "width": "It does not split into the table's columns. Check separator in [[source]].",
    "stamp": "Its stamp cannot be read. State time_format or epoch_unit in [[source]], or name "
    'the right column with columns = { timestamp = "..." }.',
    "symbol": "It has no symbol. Name another asset_column in [[source]], or set asset.",
}
_PRICE_REMEDIES = (
    'If the closes are in another column, name it with columns = { close = "..." }.',
    "If the file writes numbers in another way, set decimal or price_format in [[source]].",
    "Prices must be positive.",
    "If only the closes are sound, add close_only = true to [[source]].",
    "If high and low are swapped, name them with columns = { high = ..., low = ... }.",
    "If so wide a range is real, raise max_jump in [session].",
    "If only the closes are sound or adjusted, add close_only = true to [[source]]; if each "
    "column is an asset, wide = true.",
)


class Screen:
    def __init__(self, layout: TableLayout, session: Session, place: str, notes: Notes) -> None:
        self.layout, self.session, self.place, self.notes = layout, session, place, notes
        self._valid = 0
        self._bad = Counter[str]()  # by remedy
        self._examples: dict[str, str] = {}

    def junk(
        self,
        batch: Batch,
        lines: NDArray[np.int64],
        priced: NDArray[np.bool_],
        dated: NDArray[np.bool_],
    ) -> NDArray[np.int64]:
        """Report these lines, which gave no row, unless they are empty; and the unreadable ones."""
        if not len(lines) and not batch.unreadable:
            return lines
        filled = priced | ~self._blank(batch, np.searchsorted(batch.lines, lines))
        lines, first = np.unique(lines[filled], return_index=True)
        dated = dated[filled][first]

        def cells(line: int) -> tuple[int, str]:
            row = int(np.searchsorted(batch.lines, line))
            values = (batch.columns[i][row].as_py() for i in sorted(batch.columns)[:8])
            return int(line), ",".join("" if value is None else str(value) for value in values)

        def notes(texts: Iterable[tuple[int, str]]) -> Iterable[Note]:
            return (Note(f"{t[:80]!r} is not a bar; left out.", self.place, n) for n, t in texts)

        for cause, count, texts in (
            ("width", len(batch.unreadable), batch.unreadable),
            ("stamp", np.sum(~dated), map(cells, lines[~dated])),
            ("symbol", np.sum(dated), map(cells, lines[dated])),
        ):
            if count:
                remedy = _JUNK_REMEDIES[cause]
                self._count(remedy, int(count), f"{next(iter(notes(texts))).text} {remedy}")
        every = chain(batch.unreadable, map(cells, lines))
        self.notes.add("junk lines", notes(every), len(lines) + len(batch.unreadable))
        return np.r_[lines, [line for line, _ in batch.unreadable]].astype(np.int64)

    def flagged(self, rows: Rows, names: Sequence[str]) -> Rows:
        """Rows sorted by instrument, without spreads and with impossible prices flagged."""
        bad = impossible(rows, self.session.max_jump, self.session.daily) & (rows.flags & JUNK == 0)
        if self.session.daily and len(odd := np.flatnonzero(bad & (rows.close > 0))):
            # A day's return needs only its close.
            texts = [
                f"{self._described(rows, i, names)}; only the close is kept." for i in odd[:SHOWN]
            ]
            notes = (
                Note(t, self.place, int(n)) for t, n in zip(texts, rows.line[odd], strict=False)
            )
            self.notes.add("impossible ranges", notes, len(odd))
            rows.open[odd] = rows.high[odd] = rows.low[odd] = np.nan
            bad[odd] = False
        self._valid += len(rows) - int(np.count_nonzero(bad | (rows.flags & JUNK > 0)))
        if not bad.any():
            return rows
        starts = run_starts(rows.instrument)
        lengths = np.diff(starts, append=len(rows))
        failing = np.add.reduceat(bad, starts) > lengths / 2
        # Instruments that fail beside sound ones say nothing about how the file is read.
        excused = np.repeat(failing & ~failing.all(), lengths)
        negative = np.add.reduceat((rows.close < 0) & (rows.close > -np.inf), starts) > lengths / 2
        if (spreads := negative & ~failing.all()).any():
            text = "{} has mostly negative prices, as a spread does; left out."
            name = "{}" if rows.contract is None else "A contract of {}"
            named = (name.format(names[asset]) for asset in rows.asset[starts[spreads]])
            notes = (Note(text.format(asset), self.place) for asset in named)
            self.notes.add("spreads", notes, int(spreads.sum()))
            keep = ~np.repeat(spreads, lengths)
            rows, bad, excused = rows[keep], bad[keep], excused[keep]
        rows.flags[bad] |= REJECTED

        rejected, counted = rows[bad], ~excused[bad]
        causes = self._causes(rejected)

        def note(i: int) -> Note:
            text = f"{self._described(rejected, i, names)}; left out. {_PRICE_REMEDIES[causes[i]]}"
            return Note(text, self.place, int(rejected.line[i]))

        for cause in np.unique(causes[counted]):
            these = counted & (causes == cause)
            self._count(_PRICE_REMEDIES[cause], int(these.sum()), note(int(these.argmax())).text)
        self.notes.add("rejected bars", map(note, range(len(rejected))), len(rejected))
        return rows

    def flag_off_market(self, rows: Rows, names: Sequence[str]) -> None:
        far = off_market(rows)
        rows.flags[far] |= REJECTED
        text = "the trade of {} at {:.10g} is far from those around it; left out."
        texts = (text.format(self._named(rows, i, names), rows.close[i]) for i in far)
        notes = (Note(t, self.place, int(n)) for t, n in zip(texts, rows.line[far], strict=True))
        self.notes.add("off-market prints", notes, len(far))

    def refuse_if_mostly_bad(self) -> None:
        if (bad := self._bad.total()) > max(self._valid, 10 * bool(self._valid)):
            raise InputError(
                f"{bad:,} of {bad + self._valid:,} rows cannot be used, such as this one: "
                f"{self._examples[self._bad.most_common(1)[0][0]]} "
                "`mqdist inspect` shows how a file is read."
            )

    def _count(self, remedy: str, count: int, example: str) -> None:
        self._bad[remedy] += count
        self._examples.setdefault(remedy, example)

    def _blank(self, batch: Batch, positions: NDArray[np.intp]) -> NDArray[np.bool_]:
        blank = np.ones(len(positions), bool)
        for i in {*self.layout.stamp, *self.layout.symbols.symbol}:
            texts, which = distinct(batch.columns[i].take(positions))
            blank &= np.array([not text.strip("\0\x1a") for text in texts.to_pylist()])[which]
        return blank

    def _causes(self, rows: Rows) -> NDArray[np.intp]:
        """The position of each row's remedy."""
        prices = np.array(rows.prices)
        ranged = ~np.isnan(prices[1:3]).all(axis=0)
        top, bottom = np.fmax.reduce(prices), np.fmin.reduce(prices)
        fits = ~ranged | ((rows.high == top) & (rows.low == bottom))
        tests = [
            np.isnan(rows.close),
            (prices == -np.inf).any(axis=0),
            (rows.close <= 0) | (bottom < 0),
            (bottom == 0) | (ranged & np.isnan(prices).any(axis=0)),
            (rows.high == bottom) & (rows.low == top),
            fits,
            np.ones(len(rows), bool),
        ]
        return np.argmax(tests, axis=0)

    def _named(self, rows: Rows, i: int, names: Sequence[str]) -> str:
        return f"{names[rows.asset[i]]} on {moment(rows.time[i], self.session)}"

    def _described(self, rows: Rows, i: int, names: Sequence[str]) -> str:
        prices = ", ".join(
            f"{name} {'unreadable' if p[i] == -np.inf else format(p[i], '.10g')}"
            for name, p in zip(PRICES, rows.prices, strict=True)
            if name == "close" or not np.isnan(p[i])
        )
        return f"{self._named(rows, i, names)} has impossible prices ({prices})"


def with_junk(rows: Rows, lines: NDArray[np.int64]) -> Rows:
    """Junk has no asset or day of its own, so it is counted with the next row of the file."""
    if not len(lines) or not len(rows):
        return rows
    by_line = np.argsort(rows.line, kind="stable")
    stand_ins = rows[by_line[np.searchsorted(rows.line[by_line], lines).clip(max=len(rows) - 1)]]
    stand_ins.flags[:] = JUNK
    rows = Rows.join([rows, stand_ins])
    return rows[stable_order(rows.asset)]
