"""What daily files have beside plain prices: adjusted closes, returns, or a column per asset."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from mqdist.ingestion.detect.names import NAMES, plain, price_name
from mqdist.ingestion.detect.price_columns import NoCloseError, price_columns
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.unnamed_prices import Fields
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.schema.source import Source

# By their plain names. CRSP's CFACPR divides prices to undo splits.
_ROLES = {
    "adjusted": re.compile(r"\w*adj(usted)?clos(e|ing)|closeadj(usted)?|\w*adjusted|adj"),
    "returns": re.compile(r"(dly|daily|total|simple|log)?ret(urns?)?(pct|percent)?"),
    "divisor": re.compile(r"cfacpr|dlycumfacpr|ajexdi"),
}
CRSP_PRICES = ("prc", "dlyprc")
# So many columns without a symbol beside them are assets, even if one is called LOW or C.
_MANY = 30


def daily_prices(
    columns: Sample, free: Sequence[int], clock: int, source: Source
) -> dict[str, Fields]:
    """As `price_columns`, with the further roles. Under `returns`, "close" may hold no price."""
    names = {i: plain(columns.names[i]) for i in free}
    roles = [(r, i) for r, name in _ROLES.items() for i in free if name.fullmatch(names[i])]
    stated = [(r, columns.find(c)) for r, c in source.columns if c and r in _ROLES]
    roles = stated if stated or source.columns.close else roles
    # In capitals, V and TIC may be tickers.
    words = {names[i] for i in free if len(columns.names[i]) > 4 or columns.names[i].islower()}
    long = bool(roles or source.asset or source.asset_column)
    long |= bool(words & {*NAMES["asset"], *NAMES["volume"]})

    def found(among: Sequence[int], wide: bool = False) -> dict[str, Fields]:
        keys = source.model_copy(update={"wide": wide})
        return price_columns(columns, among, clock, keys, are_ticks=lambda: False)

    adjusting = {i for _, i in roles}
    priced = [p[0] for i in free if i not in adjusting and (p := price_name(columns.names[i]))]
    if source.wide or (len(free) > max(_MANY, 10 * len(priced)) and not long):
        return found(free, wide=True)
    if roles and roles[0][0] != "divisor" and not (source.columns.close or "close" in priced):
        own = [(_owner(columns, i), i) for role, i in roles if role == roles[0][0]]
        return {owner: {"close": i, roles[0][0]: i} for owner, i in reversed(own)}
    try:
        groups = found([i for i in free if i not in adjusting and names[i] != "permno"])
    except NoCloseError as error:
        if error.looks_wide and not long:
            return found(free, wide=True)
        raise
    # CRSP's returns include dividends. Those beside other prices were only derived from them.
    if not (stated or source.returns or set(names.values()) & {*CRSP_PRICES}):
        roles = [(role, i) for role, i in roles if role != "returns"]
    for owner, fields in groups.items():
        owned = (r for r in roles if len(groups) == 1 or owner == _owner(columns, r[1]))
        fields.update(islice(owned, 1))
    return groups


def _owner(columns: Sample, i: int) -> str:
    """The asset that the header gives a column, as in AAPL.Adjusted, if any."""
    named = re.match(r"([A-Z\d.^=-]+)[._ ](?i:adj)", columns.names[i])
    return columns.owners[i] or (named[1] if named and not named[1].endswith(".") else "")


def kind_of_returns(columns: Sample, prices: dict[str, Fields], decimal: str) -> str | None:
    """How the table writes its returns, or None if it holds prices."""
    first = next(iter(prices.values()))
    if "returns" not in first and len(first) > 1:
        return None
    among = [fields.get("returns", fields["close"]) for fields in prices.values()][:200]
    values = to_floats(pa.array([cell for i in among for cell in columns.cells[i]]), decimal)
    values = values[(values > -50) & (values != 0)]  # less is a code for a missing one
    if "returns" not in first and np.sum(values < 0) <= len(values) / 5:
        return None
    name = columns.names[among[0]].lower() if "returns" in first else ""
    # No market moves by a tenth on most days.
    percent = re.search("%|pct|percent", name) or (len(values) and np.median(abs(values)) > 0.1)
    return "percent" if percent else "log" if "log" in name else "simple"
