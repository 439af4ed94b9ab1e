"""A table's layout: what the source states, and the rest as detected."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.ingestion.detect.price_columns import price_columns
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.time_columns import sample_times, spelling_of, time_columns, zone_named
from mqdist.ingestion.detect.unnamed_prices import Fields
from mqdist.ingestion.formats.table import Table, Wanted
from mqdist.ingestion.parse.stamps import Spelling
from mqdist.schema.errors import InputError
from mqdist.schema.rows import MINUTE
from mqdist.schema.source import Source

_IN_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?!\s*[-+]\s*\d)", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    stamp: tuple[int, ...]  # one column, or the date's and the time's
    prices: dict[str, Fields]  # by the asset that the header names, or under ""
    asset: int | None
    contract: int | None
    spelling: Spelling
    zone: str | None  # of naive stamps
    implied_decimals: int

    @property
    def wanted(self) -> Wanted:
        return {
            **{i: "number" for fields in self.prices.values() for i in fields.values()},
            **{i: "text" if len(self.stamp) == 1 else "name" for i in self.stamp},
            **{i: "name" for i in (self.asset, self.contract) if i is not None},
        }


def layout_of(table: Table, source: Source, date: str | None = None) -> TableLayout:
    """`date` is that of rows which give only a time of day."""
    columns = Sample(table)
    stamp, date = time_columns(columns, source, date)

    def are_ticks() -> bool:
        times = sample_times(table, stamp, spelling_of(table, stamp, source, ".", date))
        return len(set(times // MINUTE)) < 0.7 * len(times) or len(set(times % MINUTE)) > 9

    asset = None if source.asset_column is None else columns.find(source.asset_column)
    free = [i for i in columns.all if i not in stamp and i != asset]
    prices = price_columns(columns, free, stamp[-1], source, are_ticks)
    priced = {i for fields in prices.values() for i in fields.values()}
    free = [i for i in free if i not in priced]
    if asset is None and "" in prices and source.asset_pattern is None:
        asset = _asset_column(columns, free, min(priced))
    if source.columns.contract is not None:
        contract: int | None = columns.find(source.columns.contract)
    else:
        contracts = (i for i in free if i != asset and columns.rank(i, "contract") is not None)
        contract = next(contracts, None)
    if source.asset is not None:
        if len(prices) > 1:
            raise InputError("its header names several assets. Remove asset from [[source]].")
        # Symbols under one stated name are that asset's contracts.
        asset, contract = None, asset if contract is None else contract
    decimal = source.decimal or columns.decimal(sorted(priced))
    spelling = spelling_of(table, stamp, source, decimal, date)
    zone = zone_named(columns.cells[stamp[-1]][0]) or source.timezone
    if zone is None and _IN_UTC.search(columns.names[stamp[-1]]):
        zone = "UTC"
    if (decimals := source.implied_decimals) is None:
        # Feeds that call their stamp ts_event count prices in billionths, unless asked not to.
        counted = columns.mostly(min(priced), lambda cell: cell.isdigit() and len(cell) > 6)
        decimals = 9 if plain(columns.names[stamp[0]]) == "tsevent" and counted else 0
    return TableLayout(stamp, prices, asset, contract, spelling, zone, decimals)


def _asset_column(columns: Sample, free: Sequence[int], first_price: int) -> int | None:
    for rank, i in sorted(
        (rank, i) for i in free if (rank := columns.rank(i, "asset")) is not None
    ):
        cells = columns.cells[i]
        # A column called "index" or "id" may only number the rows.
        numbering = columns.kind(i) == "number" or len(set(cells)) == len(cells) > 9
        if any(cells) and not (numbering and rank >= NAMES["asset"]["index"]):
            return i
    unnamed = (i for i in free if i < first_price and not columns.names[i])
    return next((i for i in unnamed if columns.kind(i) != "number" and all(columns.cells[i])), None)
