"""Which asset and contract each row belongs to."""

import re
import unicodedata
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.table import Batch
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.stamps import distinct
from mqdist.ingestion.parse.text import as_names
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

# In place of an asset's number.
UNNAMED, PASSED_OVER = -1, -2

_EXPIRY = r"[FGHJKMNQUVXZ]\d{1,4}"
# ESH4-ESM4, CL:BF J4-K4-M4, UD:1V: VT 2512345, SP rb2405&rb2410
_SPREAD = re.compile(
    rf"\w[\w ]*{_EXPIRY} ?[-/] ?(?:[\w ]*{_EXPIRY}|{_EXPIRY}-.*)(?:-\w+)*"
    r"|\w{1,4}:(?:BF|CF|DF|FS|SA|AB|C1|PK|FB|PS|BS|SB) .+|UD:.+|\w+ [A-Za-z]+\d+&[A-Za-z]+\d+"
)


class RowSymbols(NamedTuple):
    names: list[str]
    asset: NDArray[np.int32]
    regime: NDArray[np.int32]
    contract: NDArray[np.int32] | None  # None if no other contract can trade beside these


class SymbolReader:
    def __init__(self, found: FoundTable, source: Source, place: str, notes: Notes) -> None:
        self.found, self.source, self.place, self.notes = found, source, place, notes
        self._spreads: set[str] = set()

    def read(self, batch: Batch) -> RowSymbols:
        """For each row of the batch, and with assets side by side for each of them in turn."""
        layout, count = self.found.layout, len(batch.lines)
        if len(layout.prices) > 1:
            names, codes = self._numbered([self._renamed(owner) for owner in layout.prices])
            return RowSymbols(names, codes.repeat(count), np.zeros(count * len(codes), "i4"), None)

        columns = layout.symbols.all
        combinations, which = _combinations(batch, columns)
        if len(columns) == len(layout.symbols.symbol) == 1 and layout.symbols.required:
            # Nearly every file: one column, whose symbols are the assets.
            described = [(self._asset(symbol), "") for (symbol,) in combinations]
        else:
            described = [self._described(dict(zip(columns, c, strict=True))) for c in combinations]
        names, assets = self._numbered([name for name, _ in described])
        contracts = np.array([_code(contract) for _, contract in described], np.int32)
        regime = contracts[which] if contracts.any() else np.zeros(count, np.int32)
        if (named := self.found.contract) is not None:
            contract = np.full(count, _code(named.text) * (1 if named.certain else -1), np.int32)
            return RowSymbols(names, assets[which], contract.clip(0), contract)
        return RowSymbols(names, assets[which], regime, regime if layout.symbols.rivals else None)

    def _described(self, cells: dict[int, str]) -> tuple[str | None, str]:
        """The asset, which is None if it is passed over and empty if unnamed, and the contract."""
        columns, source = self.found.layout.symbols, self.source
        symbol = ".".join(filter(None, (cells[i] for i in columns.symbol)))
        suffixes = [
            cells[i] for i, tells in columns.qualifiers.items() if tells.fullmatch(cells[i])
        ]
        contract = [cells[i] for i in columns.contract]
        if not symbol and columns.required:
            return "", ""
        owner = next(iter(self.found.layout.prices))
        written = ".".join([symbol or owner or self.found.asset, *suffixes])
        if any(self._is_spread(text) for text in (symbol, *contract)):
            return None, ""
        if not source.takes(written, *contract, *[self.found.asset] * bool(source.asset_pattern)):
            return None, ""
        renamed = source.rename.get(written, written)
        if source.asset is None and source.asset_pattern is None:
            return renamed, " ".join(filter(None, contract))
        # Symbols under one stated name are that asset's contracts.
        asset = source.asset or source.rename.get(self.found.asset, self.found.asset)
        return asset, " ".join(filter(None, [renamed * bool(symbol or suffixes), *contract]))

    def _asset(self, symbol: str) -> str | None:
        return symbol and (None if self._is_spread(symbol) else self._renamed(symbol))

    def _renamed(self, symbol: str) -> str | None:
        return self.source.rename.get(symbol, symbol) if self.source.takes(symbol) else None

    def _is_spread(self, symbol: str) -> bool:
        if symbol.isalnum() or len(symbol) > 80 or not _SPREAD.fullmatch(symbol):
            return False
        if symbol in (self.source.symbols or ()):
            return False
        if symbol not in self._spreads and self.source.takes(symbol):
            self._spreads.add(symbol)
            text = (
                f"{symbol} is a spread, whose price has no return; left out. To leave out spreads "
                'without this warning, add a pattern such as exclude = ["*-*"] to [[source]].'
            )
            self.notes.add("spreads", [Note(text, self.place)])
        return True

    @staticmethod
    def _numbered(assets: Sequence[str | None]) -> tuple[list[str], NDArray[np.int32]]:
        names = sorted({name for name in assets if name})
        if len(names) > limits.ASSETS:
            raise InputError(f"it names over {limits.ASSETS:,} assets. Check asset_column.")
        codes = {"": UNNAMED, None: PASSED_OVER} | {name: i for i, name in enumerate(names)}
        return names, np.array([codes[name] for name in assets], np.int32)


def _combinations(
    batch: Batch, columns: Sequence[int]
) -> tuple[list[tuple[str, ...]], NDArray[np.intp]]:
    """The distinct combinations of these columns' cells, and which of them each row holds."""
    combinations: list[tuple[str, ...]] = [()]
    which = np.zeros(len(batch.lines), np.intp)
    for i in columns:
        cells, codes = distinct(batch.columns[i], as_names)
        texts = [unicodedata.normalize("NFC", text) for text in cells.to_pylist()]
        if len(combinations) == 1:
            combinations, which = [(*combinations[0], text) for text in texts], codes
        else:
            encoded = pa.array(which * len(texts) + codes).dictionary_encode()
            pairs, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
            combinations = [(*combinations[p // len(texts)], texts[p % len(texts)]) for p in pairs]
    return combinations, which


def _code(contract: str) -> int:
    return zlib.crc32(contract.encode()) >> 2
