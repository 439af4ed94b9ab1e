"""A first look at a source's files, with guesses where they cannot tell."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.detect.price_columns import NoCloseError
from mqdist.ingestion.detect.spelling import AmbiguousDatesError
from mqdist.ingestion.detect.time_columns import DailyBarsError
from mqdist.ingestion.formats.files import SourceFile
from mqdist.ingestion.notes import Notes
from mqdist.ingestion.parse.cleaning import minute_bars
from mqdist.ingestion.parse.clock import NaiveStampsError, stamps_of
from mqdist.ingestion.parse.contracts import most_active
from mqdist.ingestion.parse.table_reader import TableReader
from mqdist.ingestion.read import sample_batch, settled, tables, with_date_order
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY, JUNK, REJECTED, SECOND, Rows
from mqdist.schema.session import Session
from mqdist.schema.source import Source


@dataclass(frozen=True)
class Preview:
    """The first batch of a file's first table."""

    found: FoundTable
    aware: bool
    zone: str  # the clock of the rows
    seconds: int
    names: list[str]
    rows: Rows
    warnings: list[str]
    whole: bool  # whether the file has no more


@dataclass
class Previewer:
    """Completes a source as its files demand. `needed` has the keys that were only guessed."""

    source: Source
    may_be_wide: bool = False
    needed: dict[str, str] = field(default_factory=dict)

    def settle(self, files: Sequence[SourceFile]) -> None:
        self.source = settled(self.source, files[0], files)

    def preview(self, file: SourceFile, zone: str | None = None) -> Preview | None:
        """None if the file has no rows. Stamps with a zone of their own are shown in `zone`."""
        while True:
            try:
                return self._preview(file, zone)
            except NaiveStampsError:
                self._guess("timezone", "UTC", "the zone of the stamps")
            except AmbiguousDatesError as error:
                try:
                    self.source = with_date_order(error)
                except AmbiguousDatesError:
                    orders = " or ".join(map(json.dumps, error.orders))
                    self._guess("date_order", error.orders[0], orders)
            except NoCloseError as error:
                named = self.source.asset or self.source.asset_column or self.source.asset_pattern
                if not (self.may_be_wide and error.looks_wide) or self.source.wide or named:
                    raise
                self._guess("wide", True, "that each column holds one asset's closes")

    def _guess(self, key: str, value: object, what: str) -> None:
        if key in self.needed:
            raise InputError(f"Its files need different values of {key}. List them apart.")
        self.needed[key] = what
        self.source = self.source.model_copy(update={key: value})

    def _preview(self, file: SourceFile, zone: str | None) -> Preview | None:
        with tables(file, self.source, Notes()) as found:
            if (first := next(found, None)) is None:
                return None
            aware = bool(stamps_of(sample_batch(first), first.layout).aware.any())
            guessed = "timezone" in self.needed and not aware
            zone = (not guessed and zone) or self.source.timezone or first.layout.zone or "UTC"
            session = Session(timezone=zone, daily=self.source.daily)
            reader = TableReader(first, self.source, session, "")
            batches = reader.read()
            names, rows = next(batches, ([], Rows.join([])))
            if reader.seconds == DAY // SECOND and not self.source.daily:
                raise DailyBarsError
            whole = next(batches, None) is None and next(found, None) is None
        rows = minute_bars(rows, session.max_jump)
        rows = rows.where(rows.flags & (JUNK | REJECTED) == 0)
        rows, notes = most_active(rows, np.unique(rows.time // DAY).astype("i4"), session, names)
        reader.notes.absorb(notes)
        return Preview(
            first, aware, zone, reader.seconds or 0, names, rows, reader.notes.sentences(), whole
        )
