"""Which column is which, from the header where it tells and from the values where it does not."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pyarrow as pa

from mqdist.readers.cells import Kind, column_kind, could_be_time, kind_of
from mqdist.readers.dates import is_date, possible_orders
from mqdist.readers.names import NAMES, PRICES, plain, price_name
from mqdist.readers.numbers import decimal_mark, to_floats
from mqdist.readers.rows import DAY
from mqdist.readers.stamps import UNITS, Spelling, date_texts, split_stamp
from mqdist.readers.table import NoTableError, Table, Wanted
from mqdist.schema.errors import InputError
from mqdist.schema.source import Column, Source

# Kinds of price, the preferred first. Any other word beside "close" is taken for an asset.
_QUOTES = ("", "trade", "last", "mid", "bid", "ask", "offer", "adj", "adjusted")
Fields = dict[str, int]


class AmbiguousDatesError(InputError):
    orders: Sequence[str] = ()


@dataclass(frozen=True)
class Layout:
    stamp: tuple[int, ...]  # one column, or the date's and the time's
    prices: dict[str, Fields]  # by the asset that the header names, or under ""
    asset: int | None
    contract: int | None
    spelling: Spelling
    zone: str | None  # of naive stamps

    @property
    def wanted(self) -> Wanted:
        return {
            **{i: "number" for fields in self.prices.values() for i in fields.values()},
            **{i: "text" if len(self.stamp) == 1 else "name" for i in self.stamp},
            **{i: "name" for i in (self.asset, self.contract) if i is not None},
        }


class _Columns:
    def __init__(self, table: Table) -> None:
        self.names, self.owners, self.cells = table.header.names, table.header.owners, table.sample
        self.all = range(len(self.names))
        self.kind: Callable[[int], Kind] = cache(lambda i: column_kind(self.cells[i]))

    def rank(self, i: int, role: str) -> int | None:
        return NAMES[role].get(plain(self.names[i]))

    def mostly(self, i: int, test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in self.cells[i]) > len(self.cells[i]) / 2

    def listed(self) -> str:
        shown = [n or f"(unnamed: {c[0]})" for n, c in zip(self.names, self.cells, strict=True)]
        return f"Columns found: {', '.join(shown[:20])}{', ...' * (len(shown) > 20)}."

    def find(self, column: Column) -> int:
        if isinstance(column, int):
            found = [column - 1] if column - 1 in self.all else []
        else:
            found = [i for i in self.all if self.names[i] == column] or [
                i for i in self.all if self.names[i].casefold() == column.strip().casefold()
            ]
        if not found:
            raise InputError(f"there is no column {column!r}. {self.listed()} Correct [[source]].")
        return found[0]


def layout_of(table: Table, source: Source) -> Layout:
    columns, given = _Columns(table), source.columns
    if given.date is not None and given.time is not None:
        stamp: tuple[int, ...] = (columns.find(given.date), columns.find(given.time))
    else:
        stamp = (
            _stamp(columns, source) if given.timestamp is None else (columns.find(given.timestamp),)
        )
    asset = None if source.asset_column is None else columns.find(source.asset_column)
    free = [i for i in columns.all if i not in stamp and i != asset]
    prices = _prices(columns, free, source)
    priced = {i for fields in prices.values() for i in fields.values()}
    free = [i for i in free if i not in priced]
    if asset is None and "" in prices and source.asset_pattern is None:
        asset = _asset(columns, free, min(priced))
    contracts = [i for i in free if i != asset and columns.rank(i, "contract") is not None]
    contract = (
        next(iter(contracts), None) if given.contract is None else columns.find(given.contract)
    )
    if source.asset is not None:
        if len(prices) > 1:
            raise InputError("its header names several assets. Remove asset from [[source]].")
        # Symbols under one stated name are that asset's contracts.
        asset, contract = None, asset if contract is None else contract
    decimal = source.decimal or _decimal(columns, sorted(priced))
    spelling = Spelling(source.date_order, source.time_format, source.epoch_unit, decimal=decimal)
    if len(stamp) == 2 and columns.kind(stamp[1]) == "number":
        spelling = _numeric_clock(table, stamp[1], spelling)
    if not (source.date_order or source.time_format):
        spelling = replace(spelling, date_order=_date_order(table, stamp[0]))
    named = re.search(r"[A-Z][a-z]*[A-Z]?/[\w/]+", split_stamp(columns.cells[stamp[-1]][0])[1])
    zone = named[0] if named and named[0] in available_timezones() else source.timezone
    return Layout(stamp, prices, asset, contract, spelling, zone)


def _stamp(columns: _Columns, source: Source) -> tuple[int, ...]:
    """Named columns before unnamed ones, and one that varies before a constant."""
    stamps, dates, clocks = [], [], []
    unnamed = len(NAMES["time"])

    def rank(i: int) -> int:
        if (known := columns.rank(i, "time")) is not None:
            return known
        return unnamed - bool(re.search("time|date", plain(columns.names[i])))

    for i in sorted((i for i in columns.all if i < 50 or rank(i) < unnamed), key=rank):
        kind, named = columns.kind(i), rank(i) < unnamed
        if kind == "stamp":
            cells = [split_stamp(cell) for cell in columns.cells[i]]
            if len({clock for _, clock in cells}) == 1 and not re.search("[1-9]", cells[0][1][:8]):
                dates.append(i)  # all at midnight
            elif all(date.startswith(("1900-01-01", "1970-01-01")) for date, _ in cells):
                clocks.append(i)
            stamps.append(i)
        elif kind in ("date", "clock"):
            (dates if kind == "date" else clocks).append(i)
        elif kind == "text" and named and source.time_format:
            stamps.append(i)
        elif kind == "number" and (named or not (price_name(columns.names[i]) or stamps or i > 3)):
            follows_date = bool(dates) and (named or i == dates[0] + 1)
            if not dates and columns.mostly(i, is_date) and (named or len(columns.cells[i][0]) > 5):
                dates.append(i)
            elif follows_date and columns.mostly(
                i, lambda c: re.fullmatch(r"\d{1,9}|\d\d?[.,]\d+", c)
            ):
                clocks.append(i)
            elif columns.mostly(i, could_be_time) and (named or not dates):
                stamps.append(i)
    options = [(i,) for i in stamps] + [(d, c) for d in dates[:1] for c in clocks[:1]]
    if not options:
        what = "has dates but no time of day" if dates else "has no column of time stamps"
        raise (InputError if dates else NoTableError)(
            f"it {what}. {columns.listed()} Minute bars need both: name them with columns = "
            '{ timestamp = "..." } or { date = "...", time = "..." }, and time_format if unusual.'
        )

    def merit(option: tuple[int, ...]) -> tuple[bool, bool, int, int]:
        midnight = option[-1] in dates
        constant = len(set(columns.cells[option[-1]])) == 1
        return midnight, constant, min(map(rank, option)), option[0]

    return min(options, key=merit)


def _prices(columns: _Columns, free: Sequence[int], source: Source) -> dict[str, Fields]:
    numeric = [i for i in free if columns.kind(i) in ("number", "empty")]
    if source.wide:
        return {columns.names[i]: {"close": i} for i in numeric if columns.names[i]}
    given = {f: columns.find(c) for f in PRICES if (c := getattr(source.columns, f)) is not None}
    groups = _named_prices(columns, [i for i in numeric if i not in given.values()], given)
    if given:
        groups = {"": groups.get("", {}) | given}
    complete = {owner: fields for owner, fields in groups.items() if "close" in fields}
    quotes = [
        owner
        for owner in complete
        if owner.lower() in _QUOTES and (owner not in columns.owners or not owner)
    ]
    if "" in groups and "" not in complete and len(groups[""]) > 1:
        complete = {}
    elif quotes:
        complete = {"": complete[min(quotes, key=lambda owner: _QUOTES.index(owner.lower()))]}
    elif len(complete) == 1 and not any(columns.owners) and not next(iter(complete)).isupper():
        complete = {"": next(iter(complete.values()))}
    if not complete and (
        inferred := _inferred(columns, [i for i in numeric if columns.kind(i) == "number"], source)
    ):
        complete = {"": inferred}
    if not complete:
        raise InputError(
            f"it has no close column. {columns.listed()} Name it with columns = "
            '{ close = "..." } in [[source]], or set wide = true if each column is an asset.'
        )
    return {owner: _usable(fields) for owner, fields in complete.items()}


def _named_prices(columns: _Columns, numeric: Sequence[int], given: Fields) -> dict[str, Fields]:
    ranked: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
    for i in numeric:
        if (found := price_name(columns.names[i])) is None or (columns.owners[i] and found[1]):
            continue
        field, owner, rank = found
        fields = ranked[columns.owners[i] or owner]
        rank += 100 * (columns.kind(i) == "empty")
        best, other = fields.setdefault(field, (rank, i))
        if rank < best:
            fields[field] = rank, i
        elif rank == best and field not in given and columns.cells[i] != columns.cells[other]:
            raise InputError(
                f"columns {other + 1} and {i + 1} could both be the {field}. "
                f"Choose one with columns = {{ {field} = {other + 1} }} in [[source]]."
            )
    return {owner: {f: i for f, (_, i) in fields.items()} for owner, fields in ranked.items()}


def _usable(fields: Fields) -> Fields:
    """A high and a low are of use only together, and with an open."""
    return fields if len(fields) == 4 else {f: fields[f] for f in ("open", "close") if f in fields}


def _inferred(columns: _Columns, numeric: Sequence[int], source: Source) -> Fields:
    """Prices without known names: four columns of which one is highest and one lowest."""
    if any(price_name(columns.names[i]) for i in numeric):
        return {}
    decimal = source.decimal or _decimal(columns, numeric)
    values = np.array([to_floats(pa.array(columns.cells[i]), decimal) for i in numeric[:12]])
    for start in range(len(values) - 3):
        four, where = values[start : start + 4], numeric[start : start + 4]
        top, bottom = four.max(axis=0), four.min(axis=0)
        if np.mean((bottom > 0) & (top < 1.5 * bottom)) < 0.8:
            continue
        # The usual order comes first, since flat bars fit any.
        for high, low in ((1, 2), (2, 3), (2, 1), (0, 1), (1, 0), (3, 2)):
            if np.mean((four[high] == top) & (four[low] == bottom)) >= 0.8:
                first, last = (i for i in range(4) if i not in (high, low))
                if _closes_first(columns, four[first], four[last]):
                    first, last = last, first
                return dict(zip(PRICES, (where[i] for i in (first, high, low, last)), strict=True))
    if len(numeric) == 1 and "vol" not in plain(columns.names[numeric[0]]):
        return {"close": numeric[0]}
    if (
        not any(columns.names)
        and len(numeric) == 2
        and any(values[0] % 1)
        and not any(values[1] % 1)
    ):
        return {"close": numeric[0]}  # and a volume
    return {}


def _closes_first(columns: _Columns, first: np.ndarray, last: np.ndarray) -> bool:
    """Whether `first` clearly holds the closes: a bar opens near where the one before closed."""
    clock = next((c for c in columns.cells if could_be_time(c[0]) and c[0] != c[-1]), None)
    clock = clock or next((c for c in columns.cells if kind_of(c[0]) == "clock"), None)
    if clock is None or len(first) < 20:
        return False
    if split_stamp(clock[0])[0] != split_stamp(clock[-1])[0] and split_stamp(clock[0])[1]:
        return False
    if _natural(clock[0]) > _natural(clock[-1]):
        first, last = first[::-1], last[::-1]
    return bool(3 * np.abs(last[1:] - first[:-1]).mean() < np.abs(first[1:] - last[:-1]).mean())


def _natural(cell: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", cell)]


def _asset(columns: _Columns, free: Sequence[int], first_price: int) -> int | None:
    named = sorted((rank, i) for i in free if (rank := columns.rank(i, "asset")) is not None)
    for rank, i in named:
        cells = columns.cells[i]
        # "index" and "id" may number the rows.
        vague = rank >= NAMES["asset"]["code"]
        if any(cells) and not (
            vague
            and (columns.kind(i) == "number" or len(set(cells)) == len(cells) > 9)
            and (len(set(cells)) > 1 or rank > NAMES["asset"]["code"])
        ):
            return i
    if not any(columns.names):
        texts = (i for i in free if i < first_price and columns.kind(i) in ("text", "empty"))
        return next((i for i in texts if all(columns.cells[i])), None)
    return None


def _decimal(columns: _Columns, priced: Sequence[int]) -> str:
    return decimal_mark(c for i in priced[:8] for c in columns.cells[i] if kind_of(c) == "number")


def _numeric_clock(table: Table, i: int, spelling: Spelling) -> Spelling:
    """Whether 930 means 09:30 or 00:09:30 shows only in the day's later times."""
    batch = next(table.batches({i: "name"}, spelling.decimal, None))
    numbers = to_floats(batch.columns[i], spelling.decimal)
    numbers = numbers[numbers >= 0]
    largest = np.quantile(numbers, 0.99, method="higher")
    if "msofday" in plain(table.header.names[i]):
        return replace(spelling, clock_unit=UNITS["ms"])
    if 0 < largest <= 1 and any(numbers % 1):
        return replace(spelling, clock_unit=DAY)
    digits = max(len(str(int(largest))), *(len(c) for c in table.sample[i] if c.isdigit()), 0)
    return replace(spelling, clock_digits=4 if digits <= 4 else 6 if digits <= 6 else 9)


def _date_order(table: Table, i: int) -> str | None:
    """Read on until a date settles the order."""
    texts = {split_stamp(cell)[0] for cell in table.sample[i]}
    orders, example = possible_orders(texts)
    for batch in table.batches({i: "text"}, ".", None) if len(orders) > 1 else ():
        texts |= date_texts(batch.columns[i])
        orders, example = possible_orders(texts)
        if len(orders) == 1:
            break
    if example:
        choices = " or ".join(f'date_order = "{order}"' for order in orders)
        error = AmbiguousDatesError(
            f"dates such as {example!r} are ambiguous. Add {choices} to [[source]]."
        )
        error.orders = orders
        raise error
    return orders[0] if orders else None
