"""A table's layout: what the source states, and the rest as detected."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pydantic import Field

from mqdist.ingestion.detect.daily_columns import daily_prices, kind_of_returns
from mqdist.ingestion.detect.names import plain
from mqdist.ingestion.detect.paths import NamedContract
from mqdist.ingestion.detect.price_columns import price_columns
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.spelling import sample_times, spelling_of, zone_named
from mqdist.ingestion.detect.symbol_columns import SymbolColumns, symbol_columns
from mqdist.ingestion.detect.time_columns import time_columns
from mqdist.ingestion.detect.unnamed_prices import Fields, are_bars
from mqdist.ingestion.formats.table import SAMPLE_ROWS, Table, Wanted
from mqdist.ingestion.parse.stamps import Spelling
from mqdist.schema.rows import MINUTE
from mqdist.schema.source import Source

_IN_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?!\s*[-+]\s*\d)", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    stamp: tuple[int, ...]  # one column, or the date's and the time's
    prices: dict[str, Fields]  # by the asset that the header names, or under ""
    symbols: SymbolColumns
    volume: int | None
    spelling: Spelling
    zone: str | None  # of naive stamps
    price_format: str | None
    implied_decimals: int
    where: Mapping[int, Sequence[str]]
    ticks: bool  # whether rows that are too few to show it are trades, as their siblings' are
    returns: str | None  # how a table of daily returns writes them


class Guesses(NamedTuple):
    """What a table's values suggest and its names do not say. One table alone can mislead."""

    stamp: tuple[int, ...]
    dated_by_path: bool
    clock: tuple[int, int]  # `clock_digits` and `clock_unit`
    prices: tuple[tuple[str, int], ...]  # empty where they are named
    ticks: bool
    returns: str | None


class Settled(Source):
    """A source, with the `Guesses` that its tables agree on, by `Sample.shape`."""

    agreed: dict[tuple[str, ...], Any] = Field(exclude=True)


@dataclass(frozen=True)
class FoundTable:
    """A table, with its layout and what its path says about it."""

    member: str
    table: Table
    layout: TableLayout
    asset: str  # unless a column or the header names others
    contract: NamedContract | None = None

    @property
    def has_rivals(self) -> bool:
        """Whether other contracts of the same asset may trade beside these rows."""
        return self.contract is not None or self.layout.symbols.rivals

    @property
    def wanted(self) -> Wanted:
        layout = self.layout
        volume = [layout.volume] if self.has_rivals and layout.volume is not None else []
        prices = [i for fields in layout.prices.values() for i in fields.values()]
        return {
            **dict.fromkeys(layout.where, "name"),
            **dict.fromkeys(volume, "number"),
            **dict.fromkeys(prices, "text" if layout.price_format == "32nds" else "number"),
            **dict.fromkeys(layout.stamp, "text" if len(layout.stamp) == 1 else "name"),
            **dict.fromkeys(layout.symbols.all, "name"),
        }


def layout_of(table: Table, source: Source, date: str | None = None) -> TableLayout:
    """`date` is that of rows which give only a time of day."""
    columns = Sample(table)
    agreed = source.agreed.get(columns.shape) if isinstance(source, Settled) else None
    # A table that contradicts its siblings, by its path or its prices, is another vendor's.
    if agreed and (date or not agreed.dated_by_path) and are_bars(columns, dict(agreed.prices)):
        stamp, date = agreed.stamp, date if agreed.dated_by_path else None
    else:
        agreed, (stamp, date) = None, time_columns(columns, source, date)

    def are_ticks() -> bool:
        times = sample_times(table, stamp, spelling_of(table, stamp, source, ".", date))
        return len(set(times // MINUTE)) < 0.7 * len(times) or len(set(times % MINUTE)) > 9

    given = source.asset_column
    stated = [columns.find(c) for c in (given if isinstance(given, tuple) else [given]) if c]
    free = [i for i in columns.all if i not in stamp and i not in stated]
    if agreed and agreed.prices:
        prices = {"": dict(agreed.prices)}
    elif source.daily:
        prices = daily_prices(columns, free, stamp[-1], source)
    else:
        prices = price_columns(columns, free, stamp[-1], source, are_ticks)
    priced = sorted(i for fields in prices.values() for i in fields.values())
    free = [i for i in free if i not in priced]
    symbols = symbol_columns(columns, free, stated, prices, source)
    decimal = source.decimal or columns.decimal(priced)
    spelling = spelling_of(table, stamp, source, decimal, date)
    if agreed:
        spelling = replace(spelling, clock_digits=agreed.clock[0], clock_unit=agreed.clock[1])
    zone = (not spelling.local and zone_named(columns.cells[stamp[-1]][0])) or source.timezone
    if zone is None and (source.daily or _IN_UTC.search(columns.names[stamp[-1]])):
        zone = "UTC"
    if (decimals := source.implied_decimals) is None:
        # Feeds that call their stamp ts_event count prices in billionths, unless asked not to.
        counted = plain(columns.names[stamp[0]]) == "tsevent" and columns.mostly(
            priced[0], lambda cell: cell.lstrip("-").isdigit() and len(cell) > 6
        )
        decimals = 9 if counted else 0
    volume = None if len(prices) > 1 else _volume_column(columns, free, priced[-1], source)
    where = {columns.find(column): values for column, values in source.where.items()}
    few = agreed if len(columns.cells[0]) < SAMPLE_ROWS else None
    ticks, returns = bool(few and few.ticks and source.bar_seconds is None), None
    if source.daily:
        returns = (
            source.returns
            or (few.returns if few else None)
            or kind_of_returns(columns, prices, decimal)
        )
    details = spelling, zone, source.price_format, decimals, where, ticks, returns
    return TableLayout(stamp, prices, symbols, volume, *details)


def _volume_column(columns: Sample, free: list[int], last_price: int, source: Source) -> int | None:
    if source.columns.volume is not None:
        return columns.find(source.columns.volume)
    named = [(rank, i) for i in free if (rank := columns.rank(i, "volume")) is not None]
    unnamed = [i for i in free if i == last_price + 1 and not columns.names[i]]
    candidates = [i for _, i in sorted(named)] + unnamed
    return next((i for i in candidates if columns.kind(i) == "number"), None)
