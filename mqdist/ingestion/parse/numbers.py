"""Prices, exact to the digits written, however their numbers are spelt."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mqdist.ingestion.parse.fractions import FRACTION, fraction_values
from mqdist.ingestion.parse.text import as_text
from mqdist.schema.errors import InputError

MISSING = ("", "-", ".", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>", "\\n")
_CURRENCY = r"^[A-Z]{0,2}[$€£¥₹] *|^[A-Z]{3} +| *[$€£¥₹]$| +[A-Z]{3}$"
_CURRENCY_SIGN = re.compile(_CURRENCY)
_NUMBER = re.compile(r"[-+]?(\d{1,3}([ ,.'’]\d{2,3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?")
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def _bare(cell: str) -> str:
    return _CURRENCY_SIGN.sub("", cell)


def is_number(cell: str) -> bool:
    cell = _bare(cell)
    return bool(_NUMBER.fullmatch(cell)) and any(map(str.isdigit, cell))


def decimal_mark(cells: Iterable[str]) -> str:
    """Whether these numbers are written with a decimal point or a decimal comma."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in map(_bare, cells):
        if marks := re.findall("[.,]", cell):
            if marks.count(marks[-1]) > 1:
                votes["," if marks[-1] == "." else "."] += 1
            elif not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
                votes[marks[-1]] += 1
            elif marks == [","]:
                doubtful = cell
        if abs(votes["."] - votes[","]) >= 10:
            break
    if doubtful and not any(votes.values()):
        raise InputError(
            f"the comma in {doubtful!r} could mark decimals or thousands. "
            'Add decimal = "," or decimal = "." to [[source]].'
        )
    return "," if votes[","] > votes["."] else "."


def to_prices(column: pa.Array, decimal: str, stated: str | None = None) -> NDArray[np.float64]:
    """As `to_floats`, but also in points and fractions. `stated` is the source's price_format."""
    typed = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if stated == "decimal" or (typed and stated != "32nds"):
        return to_floats(column, decimal)
    encoded = as_text(column).dictionary_encode()
    text = encoded.dictionary
    if stated == "32nds":  # 110.315 and 110.3, which has lost a zero
        text = pc.replace_substring_regex(text, r"^(\d+[.,]\d)$", r"\10")
        text = pc.replace_substring_regex(text, r"^(\d+)[.,]", r"\1-")
    values = to_floats(text, decimal)
    if (fractions := np.flatnonzero(pc.match_substring_regex(text, FRACTION))).size:
        read = np.array(fraction_values(text.take(fractions).to_pylist(), stated), float)
        values[fractions] = np.where(np.isnan(read), values[fractions], read)
    return values[encoded.indices.to_numpy()]


def to_floats(column: pa.Array, decimal: str = ".") -> NDArray[np.float64]:
    """NaN where a cell is empty, and minus infinity where it is not a number."""
    if pa.types.is_float64(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        # Through text, a float32 of 0.1 becomes 0.1 and not 0.10000000149.
        return to_floats(column.cast(pa.string()).cast(pa.float64()))
    encoded = as_text(column).dictionary_encode()
    text = pc.replace_substring_regex(pc.utf8_normalize(encoded.dictionary, "NFKC"), _CURRENCY, "")
    group = "[ '’.]" if decimal == "," else "[ '’,]"
    grouped = rf"^\d{{1,3}}({group}\d{{2,3}})*{group}\d{{3}}([{decimal}]\d*)?$"
    text = pc.if_else(
        pc.match_substring_regex(text, grouped), pc.replace_substring_regex(text, group, ""), text
    )
    if decimal == ",":
        text = pc.replace_substring(text, ",", ".")
    missing = pc.is_in(pc.utf8_lower(text), pa.array(MISSING))
    text = pc.if_else(
        pc.match_substring_regex(text, _PLAIN), text, pc.if_else(missing, "nan", "-inf")
    )
    return text.cast(pa.float64()).to_numpy()[encoded.indices.to_numpy()]
