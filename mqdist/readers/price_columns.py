"""Which columns hold the prices: by their names, or else by how their values relate."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, permutations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.readers.columns import Columns
from mqdist.readers.names import PRICES, plain, price_name
from mqdist.readers.numbers import to_floats
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

# Kinds of price, the preferred first. Any other word beside "close" is taken for an asset.
_QUOTES = ("", "trade", "last", "mid", "bid", "ask", "offer", "adj", "adjusted")
Fields = dict[str, int]


def price_columns(
    columns: Columns, free: Sequence[int], stamp: Sequence[int], source: Source
) -> dict[str, Fields]:
    """The columns of each asset that the header names, or of all rows under the key ""."""
    numeric = [i for i in free if columns.kind(i) in ("number", "empty")]
    given = {f: columns.find(c) for f in PRICES if (c := getattr(source.columns, f)) is not None}
    if source.wide:
        groups = {columns.names[i]: {"close": i} for i in numeric if columns.names[i]}
    elif given:
        others = [i for i in numeric if (price_name(columns.names[i]) or "?")[0] not in given]
        groups = {"": _named(columns, [i for i in others if i not in given.values()]).get("", {})}
        groups[""] |= given
    elif groups := _named(columns, numeric):
        groups = _one_quote(groups, columns)
    else:
        filled = [i for i in numeric if columns.kind(i) == "number"][:12]
        groups = {"": _inferred(columns, filled, stamp, source.decimal or columns.decimal(filled))}
    if not any("close" in fields for fields in groups.values()):
        raise InputError(
            f"it has no close column. {columns.listed()} Name it with columns = "
            '{ close = "..." } in [[source]], or set wide = true if each column is an asset.'
        )
    return {owner: _usable(fields, source) for owner, fields in groups.items() if "close" in fields}


def _usable(fields: Fields, source: Source) -> Fields:
    """A high and a low are of use only together, and with an open."""
    used = ("close",) if source.close_only else PRICES if len(fields) == 4 else ("open", "close")
    return {field: fields[field] for field in used if field in fields}


def _named(columns: Columns, numeric: Sequence[int]) -> dict[str, Fields]:
    ranked: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
    initials = {"O", "H", "L", "C"} <= set(columns.names)
    for i in numeric:
        name, found = columns.names[i], price_name(columns.names[i])
        # A lone capital is more likely a ticker, and "Adj Close" is not its asset's close.
        ticker = len(name) == 1 and name.isupper() and not initials
        if found is None or ticker or (columns.owners[i] and found[1]):
            continue
        field, owner, rank = found
        fields = ranked[columns.owners[i] or owner]
        rank += 100 * (columns.kind(i) == "empty")
        best, other = fields.setdefault(field, (rank, i))
        if rank < best:
            fields[field] = rank, i
        elif rank == best and columns.cells[i] != columns.cells[other]:
            raise InputError(
                f"columns {other + 1} and {i + 1} could both be the {field}. "
                f"Choose one with columns = {{ {field} = {other + 1} }} in [[source]]."
            )
    return {owner: {f: i for f, (_, i) in fields.items()} for owner, fields in ranked.items()}


def _one_quote(groups: dict[str, Fields], columns: Columns) -> dict[str, Fields]:
    """Of several kinds of price for one asset, the best. Several assets all stay."""
    if len(groups.get("", ())) > 1:
        return {"": groups[""]}
    owners = [owner for owner, fields in groups.items() if "close" in fields]
    quotes = [owner for owner in owners if owner.lower() in _QUOTES]
    # In a header row of tickers, BID is one of them.
    if quotes and (len(quotes) == len(owners) or not any(columns.owners)):
        return {"": groups[min(quotes, key=lambda owner: _QUOTES.index(owner.lower()))]}
    if len(owners) == 1 and not any(columns.owners) and not owners[0].isupper():
        return {"": groups[owners[0]]}  # "Daily close", unlike "AAPL.Close"
    return {owner: groups[owner] for owner in owners if owner}


def _inferred(
    columns: Columns, numeric: Sequence[int], stamp: Sequence[int], decimal: str
) -> Fields:
    """Four neighbours of which one is always highest and one lowest, or a lone price."""
    values = np.array([to_floats(pa.array(columns.cells[i]), decimal) for i in numeric])
    for start in range(len(values) - 3):
        four, where = values[start : start + 4], numeric[start : start + 4]
        top, bottom = four.max(axis=0), four.min(axis=0)
        alike = (bottom > 0) & (top < 1.5 * bottom)
        # The usual order comes first, since flat bars fit any.
        fits = {
            (high, low): np.mean(alike & (four[high] == top) & (four[low] == bottom))
            for high, low in ((1, 2), (2, 3), *permutations(range(4), 2))
        }
        high, low = max(fits, key=fits.__getitem__)
        if fits[high, low] >= 0.9:
            first, last = (i for i in range(4) if i not in (high, low))
            forward = four[:, :: 1 if _rising(columns, stamp) else -1]
            if _closes_first(forward[first], forward[last]):
                first, last = last, first
            return dict(zip(PRICES, (where[i] for i in (first, high, low, last)), strict=True))
    lone = len(numeric) == 1 and "vol" not in plain(columns.names[numeric[0]])
    with_volume = len(numeric) == 2 and np.any(values[0] % 1) and not np.any(values[1] % 1)
    return {"close": numeric[0]} if lone or with_volume else {}


def _rising(columns: Columns, stamp: Sequence[int]) -> bool:
    times = [[*map(int, re.findall("[0-9]+", cell))] for cell in columns.cells[stamp[-1]]]
    return sum((later > earlier) - (later < earlier) for earlier, later in pairwise(times)) >= 0


def _closes_first(first: NDArray[np.float64], last: NDArray[np.float64]) -> bool:
    """Whether `first` clearly holds the closes: a bar opens near where the one before closed."""
    if len(first) < 20:
        return False
    return bool(2 * np.median(abs(last[1:] - first[:-1])) < np.median(abs(first[1:] - last[:-1])))
