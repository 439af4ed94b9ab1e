"""Where the bars lie in a JSON value: in a list, by column or by stamp, at any depth."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from mqdist.ingestion.detect.cell_kinds import could_be_time, kind_of
from mqdist.ingestion.detect.names import NAMES, PRICES, plain, price_name

# A bar's values by their keys, or by their positions if it is a list. Numbers are text.
Record = dict[str | int, Any]

SYMBOL_KEYS = {"symbol", "ticker", "instrument", "instrumentname", "instid", "pair", "productid"}
_WRAPPERS = {"data", "result", "results", "bars", "candles", "ohlc", "ohlcv", "values"}
_SHORT_NUMBER = re.compile(r"\d{0,7}(\.\d*)?")
_FIELDS = {name[0]: name for name in PRICES}


class BarFinder:
    """If `strict`, an object is a bar only if one of its keys names a price."""

    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self._bar_keys: set[tuple[str, ...]] = set()

    def records(self, value: Any, symbol: str | None = None) -> Iterator[Record]:
        """The bars in a value, each with the symbol that the nearest wrapping gives."""
        if isinstance(value, list):
            yield from self._in_list(value, symbol)
        elif isinstance(value, dict) and tuple(value) in self._bar_keys:
            yield from _named([_record(value)], symbol)
        elif isinstance(value, dict) and value:
            yield from self._in_object(value, symbol)

    def _in_list(self, items: list[Any], symbol: str | None) -> Iterator[Record]:
        if all(map(_is_plain, items)):
            yield from _named([_record(items)] * self._is_bar(_record(items)), symbol)
        elif _is_column(items[0]) and self._is_bar(_record(items[0])):
            yield from _named(map(_record, items), symbol)
        else:
            for item in items:
                yield from self.records(item, symbol)

    def _in_object(self, value: dict[str, Any], outer: str | None) -> Iterator[Record]:
        symbol = _symbol_in(value) or outer
        for shape in (_with_header, _by_stamp, _by_label, _by_column):
            first = next(shape(value), None)
            # By label and stamp, the names may be tickers.
            if first and (self._is_bar(first) or (shape is _by_label and 0 in first)):
                yield from _named(shape(value), symbol)
                return
        if list(value)[:2] == ["0", "1"]:  # a list, as pandas can write one
            yield from self._in_list(list(value.values()), symbol)
            return
        tables = [key for key, item in value.items() if next(self.records(item), None)]
        for key in tables:
            # Tables side by side are different instruments, whatever their keys look like.
            ticker = not re.search("[a-z]", key) and key.lower() not in _WRAPPERS
            named = len(tables) > 1 or (ticker and not symbol)
            yield from self.records(value[key], _joined(symbol, key) if named else symbol)
        if not tables and self._is_bar(record := _record(value)):
            self._bar_keys.add(tuple(value))
            yield from _named([record], outer)

    def _is_bar(self, record: Record) -> bool:
        if len(record) < 2 or not any(map(_is_stamp, record.values())):
            return False
        names = [key for key in record if isinstance(key, str)]
        if any(price_name(name) or plain(name) in NAMES["quote"] for name in names):
            return True
        numbers = (c for c in record.values() if isinstance(c, str) and kind_of(c) == "number")
        return not (self.strict and names) and not all(map(_is_stamp, numbers))


def _with_header(value: dict[str, Any]) -> Iterator[Record]:
    """{"columns": [...], "data": [[...], ...]}, perhaps with an index."""
    names, rows = value.get("columns", value.get("fields")), value.get("data", value.get("items"))
    if _is_column(names) and isinstance(rows, list) and all(map(_is_column, rows)):
        index = value["index"] if _is_column(value.get("index")) else []
        for i, row in enumerate(rows):
            stamp: Record = {0: index[i]} if i < len(index) and _is_stamp(index[0]) else {}
            yield stamp | dict(zip(map(str, names or ()), row, strict=False))


def _by_stamp(value: dict[str, Any]) -> Iterator[Record]:
    """{"2024-03-08 10:00": {"open": ...}, ...}"""
    if _is_stamp(next(iter(value))):
        for stamp, bar in value.items():
            yield {0: stamp} | _record([bar] if _is_plain(bar) else bar, first=1)


def _by_label(value: dict[str, Any]) -> Iterator[Record]:
    """{"open": {label: ..., ...}, ...}, where the labels are stamps or row numbers."""
    if all(isinstance(column, dict) and column for column in value.values()):
        labels = dict.fromkeys(label for column in value.values() for label in column)
        stamped = _is_stamp(first := next(iter(labels)))
        if (stamped or first.isdigit()) and all(_is_plain(c.get(first)) for c in value.values()):
            for label in labels:
                stamp: Record = {0: label} if stamped else {}
                yield stamp | {name: column.get(label) for name, column in value.items()}


def _by_column(value: dict[str, Any]) -> Iterator[Record]:
    """{"t": [...], "o": [...], ...}, where the prices may lie deeper than the stamps."""
    stamps = next((c for c in value.values() if _is_column(c) and _is_stamp(c[0])), None)
    if stamps is not None:
        columns = {name: c for name, c in _columns(value) if len(c) == len(stamps)}
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, row, strict=True))


def _columns(value: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    for key, item in value.items():
        if _is_column(item):
            yield key, item
        elif isinstance(inner := item[0] if isinstance(item, list) and item else item, dict):
            yield from _columns(inner)


def _record(bar: Any, first: int = 0) -> Record:
    """Without nesting: {"mid": {"o": 1}} has the "mid open" 1."""
    if not isinstance(bar, dict):
        return dict(enumerate(bar if isinstance(bar, list) else [bar], first))
    record: Record = {}
    for key, item in bar.items():
        if isinstance(item, dict):
            for name, cell in _record(item).items():
                apart = key.lower() in ("bid", "ask", "mid") or name in bar or name in record
                record[f"{key} {_FIELDS.get(str(name), name)}" if apart else name] = cell
        elif not isinstance(item, list):
            record[key] = item
    return record


def _named(records: Iterable[Record], symbol: str | None) -> Iterable[Record]:
    return records if symbol is None else ({"asset": symbol} | record for record in records)


def _symbol_in(value: dict[str, Any]) -> str | None:
    about = [v for k, v in value.items() if isinstance(v, dict) and re.match("(?i)meta|arg", k)]
    named = (v for part in (value, *about) for k, v in part.items() if _is_symbol_key(k))
    return next((name for name in named if isinstance(name, str) and name), None)


def _is_symbol_key(key: str) -> bool:
    return key[-1:].isalpha() and plain(key) in SYMBOL_KEYS


def _joined(symbol: str | None, key: str) -> str:
    return f"{symbol}.{key}" if symbol else key


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and _is_plain(value[0])


def _is_stamp(cell: Any) -> bool:
    """Prices that could be a spreadsheet's serial numbers do not count."""
    return isinstance(cell, str) and not _SHORT_NUMBER.fullmatch(cell) and could_be_time(cell)
