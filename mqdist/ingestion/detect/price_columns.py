"""Which columns hold the prices."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from mqdist.ingestion.detect.names import PRICES, price_name
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.unnamed_prices import (
    Fields,
    bar_prices,
    is_among_tickers,
    single_price,
)
from mqdist.ingestion.formats.table import SAMPLE_ROWS
from mqdist.ingestion.parse.numbers import to_prices
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

# Kinds of price, the preferred first. Any other word beside "close" is taken for an asset.
_QUOTES = ("", "trade", "last", "mid", "bid", "ask", "offer", "adj", "adjusted")


class NoCloseError(InputError):
    looks_wide = False


def price_columns(
    columns: Sample, free: Sequence[int], clock: int, source: Source, are_ticks: Callable[[], bool]
) -> dict[str, Fields]:
    """The columns of each asset that the header names, or of all rows under the key ""."""
    numeric = [i for i in free if columns.kind(i) in ("number", "empty")]
    given = {f: columns.find(c) for f in PRICES if (c := getattr(source.columns, f)) is not None}
    if source.wide:
        groups = _each_an_asset(columns, numeric)
    elif given:
        others = [i for i in numeric if (price_name(columns.names[i]) or "?")[0] not in given]
        groups = {"": _named(columns, [i for i in others if i not in given.values()]).get("", {})}
        groups[""] |= given
    else:
        groups = _detected(columns, numeric, clock, source.decimal, are_ticks)
        if list(lone := groups.get("", {})) == ["close"]:
            decimal = source.decimal or columns.decimal([lone["close"]])
            groups = {} if is_among_tickers(columns, numeric, lone["close"], decimal) else groups
    if not any("close" in fields for fields in groups.values()):
        for i in free:
            if i not in numeric and columns.rank(i, "close") is not None:
                raise InputError(
                    f"its column {columns.names[i]!r} holds values such as "
                    f"{max(columns.cells[i], key=bool)!r}, which are no prices. Write them as "
                    "numbers, or in 32nds as 110'315; or name another column with columns = "
                    '{ close = "..." } in [[source]].'
                )
        error = NoCloseError(
            f"it has no close column. {columns.listed()} Name it with columns = "
            '{ close = "..." } in [[source]], or set wide = true if each column is an asset.'
        )
        names = [columns.names[i] for i in numeric if columns.names[i]]
        priced = sum(map(len, _named(columns, numeric).values()))
        error.looks_wide = len(names) > 1 and priced < len(names) / 2
        raise error
    return {
        owner: _usable(fields, source, _are_snapshots(columns, fields, are_ticks))
        for owner, fields in groups.items()
        if "close" in fields
    }


def _each_an_asset(columns: Sample, numeric: Sequence[int]) -> dict[str, Fields]:
    groups: dict[str, Fields] = {}
    for i in numeric:
        name = columns.names[i]
        if not name and (columns.kind(i) == "empty" or columns.counts_rows(i) or i == 0):
            continue
        if not name or name in groups:
            problem = f"is called {name!r} like an earlier one" if name else "has no name"
            raise InputError(
                f"with wide = true each column is an asset, but column {i + 1} {problem}. Give "
                "each its own name, or if the header was missed, set header_rows in [[source]]."
            )
        groups[name] = {"close": i}
    return groups


def _detected(
    columns: Sample,
    numeric: Sequence[int],
    clock: int,
    decimal: str | None,
    are_ticks: Callable[[], bool],
) -> dict[str, Fields]:
    groups = _named(columns, numeric)
    named = {field for fields in groups.values() for field in fields}
    if "close" in groups.get("", ()):
        groups[""] = _moving(columns, numeric, groups[""], decimal)
    if named & {"open", "close"}:
        return _one_quote(groups, columns)
    filled = [i for i in numeric if columns.kind(i) == "number"][:12]
    decimal = decimal or columns.decimal(filled)
    if (fields := bar_prices(columns, filled, clock, decimal)) or named:
        return {"": fields}
    return {"": _bid(columns, filled) or single_price(columns, filled, decimal, are_ticks())}


def _moving(columns: Sample, numeric: Sequence[int], fields: Fields, decimal: str | None) -> Fields:
    """A "close" that stands still while another price moves is yesterday's, or was never filled."""
    close = fields["close"]
    flat = len(fields) > 1 and len({tuple(columns.cells[i]) for i in fields.values()}) == 1
    if flat or len(set(columns.cells[close])) > 1:
        return fields
    ranked = sorted((rank, i) for i in numeric if (rank := columns.rank(i, "close")) is not None)
    rivals = [i for i in (*(i for _, i in ranked), *_bid(columns, numeric).values()) if i != close]
    if not rivals:
        return fields
    decimal = decimal or columns.decimal([close, *rivals])
    batch = next(columns.table.batches(dict.fromkeys([close, *rivals], "text"), decimal, None))
    moves = {i: np.sum(abs(np.diff(to_prices(c, decimal))) > 0) for i, c in batch.columns.items()}
    # Yesterday's close does change, once a day.
    least = 0 if columns.is_void(close) and not moves[close] else 20 * moves[close] + 5
    return fields | {"close": next((i for i in rivals if moves[i] > least), close)}


def _bid(columns: Sample, numeric: Sequence[int]) -> Fields:
    """Only beside an ask, as BID alone may be a ticker."""
    quotes = [(rank, i) for i in numeric if (rank := columns.rank(i, "quote")) is not None]
    return {"close": min(quotes)[1]} if len(quotes) > 1 else {}


def _are_snapshots(columns: Sample, fields: Fields, are_ticks: Callable[[], bool]) -> bool:
    """Whether rows are trades that carry the day's open, high and low, or zeros and quotes."""
    if "open" not in fields:
        return False
    opens, closes = columns.cells[fields["open"]], columns.cells[fields["close"]]
    if len(opens) < SAMPLE_ROWS or len(set(opens)) > 1 or columns.is_void(fields["close"]):
        return False
    return (columns.is_void(fields["open"]) or len(set(closes)) > 2) and are_ticks()


def _usable(fields: Fields, source: Source, snapshots: bool) -> Fields:
    """A high and a low are of use only together, and within the day only with an open."""
    ranged = {"high", "low", "close" if source.daily else "open"} <= fields.keys()
    used = ("close",) if source.close_only or snapshots else PRICES if ranged else ("open", "close")
    return {field: fields[field] for field in used if field in fields}


def _named(columns: Sample, numeric: Sequence[int]) -> dict[str, Fields]:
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


def _one_quote(groups: dict[str, Fields], columns: Sample) -> dict[str, Fields]:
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
