"""What daily files have beside plain prices: adjusted closes, returns, or a column per asset."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from mqdist.ingestion.detect.names import plain, price_name
from mqdist.ingestion.detect.price_columns import NoCloseError, price_columns
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.unnamed_prices import Fields
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.schema.source import Source

# By their plain names. CRSP's RET includes dividends, and CFACPR divides prices to undo splits.
_ROLES = {
    "adjusted": r"(\w*adj(usted)?clos(e|ing)|closeadj(usted)?|\w*adjusted|adj)",
    "returns": r"(dly|daily|total|simple|log)?ret(urns?)?(pct|percent)?",
    "divisor": r"cfacpr|dlycumfacpr|ajexdi",
}
# So many numeric columns without a symbol beside them are assets, even if one is called LOW or C.
_MANY = 30


def daily_prices(
    columns: Sample, free: Sequence[int], clock: int, source: Source
) -> dict[str, Fields]:
    """As `price_columns`, with the further roles. Under `returns`, "close" may hold no price."""
    long = any(columns.rank(i, "asset") is not None for i in free if not columns.names[i].isupper())
    long |= bool(source.asset or source.asset_column) or _role(columns, free, "returns") is not None
    known = sum(bool(price_name(columns.names[i])) for i in free)
    wide = source.model_copy(update={"wide": True})
    if source.wide or (len(free) > _MANY and known < len(free) / 10 and not long):
        return price_columns(columns, free, clock, wide, lambda: False)
    stated = {
        role: columns.find(column)
        for role in ("adjusted", "returns")
        if (column := getattr(source.columns, role)) is not None
    }

    def extras(among: Sequence[int]) -> Fields:
        found = ((role, _role(columns, among, role)) for role in _ROLES)
        if stated or source.columns.close:
            return stated
        return dict([(role, i) for role, i in found if i is not None][:1])

    others = [i for i in free if i not in extras(free).values()]
    try:
        groups = price_columns(
            columns, free if any(columns.owners) else others, clock, source, lambda: False
        )
    except NoCloseError as error:
        if lone := [i for role, i in extras(free).items() if role != "divisor"]:
            groups = {"": {"close": lone[0]}}
        elif error.looks_wide and not long and _role(columns, free, "volume") is None:
            return price_columns(columns, free, clock, wide, lambda: False)
        else:
            raise

    def own(owner: str) -> list[int]:
        return [
            i
            for i in free
            if owner in (columns.owners[i], *re.split("[._ ]adj", columns.names[i], flags=re.I))
        ]

    return {o: fields | extras(own(o) if len(groups) > 1 else free) for o, fields in groups.items()}


def _role(columns: Sample, among: Sequence[int], role: str) -> int | None:
    def has(i: int) -> bool:
        name = plain(columns.names[i])
        return bool(
            re.fullmatch(_ROLES[role], name)
            if role in _ROLES
            else columns.rank(i, role) is not None
        )

    return next(filter(has, among), None)


def kind_of_returns(columns: Sample, prices: dict[str, Fields], decimal: str) -> str | None:
    """How the table writes its returns, or None if it holds prices."""
    first = next(iter(prices.values()))
    among = [fields.get("returns", fields["close"]) for fields in prices.values()][:200]
    values = to_floats(pa.array([cell for i in among for cell in columns.cells[i]]), decimal)
    values = values[(values > -50) & (values != 0)]  # less is a code for a missing one
    if "returns" not in first and (len(first) > 1 or np.sum(values < 0) <= len(values) / 5):
        return None
    name = columns.names[among[0]].lower() if "returns" in first else ""
    # No market moves by a tenth on most days.
    percent = re.search("%|pct|percent", name) or (len(values) and np.median(abs(values)) > 0.1)
    return "percent" if percent else "log" if "log" in name else "simple"
