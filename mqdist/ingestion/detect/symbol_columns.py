"""Which columns tell one instrument from another."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.unnamed_prices import Fields
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

# Columns that qualify a symbol, each with the values that make it another instrument.
_QUALIFIERS = {
    "symsuffix symbolsuffix tickersuffix suffix shareclass shrcls": r"(?!(?i:nan|null|none)$)\w.*",
    "class series sctysrs": r"(?!EQ$|NA$)[A-Z][A-Z\d]?",
    "strike strikepr strkpric": r"[\d.,]*[1-9][\d.,]*",
    "optiontype optiontyp optntp putcall callput cpflag right": r"(?i:[CP][EA]?|call|put)",
}
_QUALIFYING = {
    n: re.compile(values) for names, values in _QUALIFIERS.items() for n in names.split()
}


@dataclass(frozen=True)
class SymbolColumns:
    symbol: tuple[int, ...] = ()
    required: bool = False  # whether a row without a symbol is junk
    qualifiers: Mapping[int, re.Pattern[str]] = field(default_factory=dict)
    contract: tuple[int, ...] = ()
    rivals: bool = False  # whether one asset may have several contracts at a time

    @property
    def all(self) -> list[int]:
        return [*self.symbol, *self.qualifiers, *self.contract]


def symbol_columns(
    columns: Sample,
    free: Sequence[int],
    stated: Sequence[int],
    prices: Mapping[str, Fields],
    source: Source,
) -> SymbolColumns:
    if len(prices) > 1:
        if source.asset is not None:
            raise InputError("its header names several assets. Remove asset from [[source]].")
        return SymbolColumns()
    given = () if source.columns.contract is None else (columns.find(source.columns.contract),)
    free = [i for i in free if i not in given]
    symbol = tuple(stated)
    if not symbol and source.daily:  # over decades, tickers change and pass to other firms
        symbol = tuple(i for i in free if plain(columns.names[i]) == "permno")
        free = [] if symbol else free
    if not symbol and "" in prices:
        symbol = _symbol_column(columns, free, min(prices[""].values()))
    contract = given or tuple(
        i for i in free if i not in symbol and columns.rank(i, "contract") is not None
    )
    qualifiers = {i: q for i in free if (q := _QUALIFYING.get(plain(columns.names[i])))}
    if isinstance(source.asset_column, tuple):
        qualifiers = {}
    one_name = source.asset is not None or source.asset_pattern is not None
    # Beside a symbol, an instrument's number shows only when a continuous series rolls.
    expiries = [i for i in contract if given or plain(columns.names[i]) != "instrumentid"]
    rivals = bool((symbol or qualifiers) and one_name) or bool(
        expiries or (contract and not symbol)
    )
    required = not one_name and any(any(columns.cells[i]) for i in symbol)
    return SymbolColumns(symbol, required, qualifiers, contract, rivals)


def _symbol_column(columns: Sample, free: Sequence[int], first_price: int) -> tuple[int, ...]:
    ranked = sorted((rank, i) for i in free if (rank := columns.rank(i, "asset")) is not None)
    unsure = NAMES["asset"]["index"]
    for rank, i in ranked:
        cells = columns.cells[i]
        # A column called "index" or "id" may only number the rows.
        recurring = 1 < len(set(cells)) <= len(cells) / 4 and list(cells) != sorted(cells)
        numbering = (columns.kind(i) == "number" and not recurring) or len(set(cells)) == len(
            cells
        ) > 9
        if any(cells) and not (numbering and rank >= unsure):
            return (i,)
    unnamed = (i for i in free if i < first_price and not columns.names[i])
    texts = [i for i in unnamed if columns.kind(i) != "number" and all(columns.cells[i])]
    # Symbols may be missing from the first rows only.
    blank = [i for rank, i in ranked if rank < unsure]
    return tuple((texts or blank)[:1])
