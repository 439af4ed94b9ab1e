"""Prices in points and fractions: the 32nds of Treasuries, and the eighths of grains."""

import re
from collections.abc import Sequence

# 110'315, 110-315, 110-31+, 110'31.5, 110-31'5, 110-31 1/2, 450'2
FRACTION = (
    r"^(\d{1,4}) ?([-'’^]) ?(\d\d?)"
    r"(?:['’]?(\d)|(\+)|[.,](\d+)| ?([1-7])[/⁄]([248])| ?([½¼¾⅛⅜⅝⅞]))?$"
)
_FRACTION = re.compile(FRACTION, re.ASCII)
# The exchange's last digit is the first decimal of an eighth of a 32nd: 2 is .25, and 7 is .75.
_EIGHTHS = {digit: eighths / 8 for eighths, digit in enumerate("01235678")}
_GLYPHS = dict(zip("⅛¼⅜½⅝¾⅞", range(1, 8), strict=True))
# Between these, 110'315 can be the price of a note or bond. Elsewhere it is 110,315.
_BOND_POINTS = range(50, 250)
UNREADABLE = float("-inf")


def is_fraction(cell: str) -> bool:
    return bool(_FRACTION.match(cell))


def fraction_values(cells: Sequence[str], stated: str | None) -> list[float | None]:
    """The values of cells that match `FRACTION`, or None for those that only mark thousands."""
    found = [match for cell in cells if (match := _FRACTION.match(cell))]
    doubtful = [m for m in found if m[2] in "'’" and re.fullmatch(r"\d+.\d{3}", m[0])]
    fitting = [m for m in doubtful if int(m[1]) in _BOND_POINTS and _in_32nds(m) > 0]
    thousands = stated is None and len(fitting) < 0.9 * len(doubtful)
    marks_thousands = {m[0] for m in doubtful} if thousands else set()
    # Where other prices have two digits after the mark, a lone digit lacks its leading zero.
    in_32nds = {int(m[1]) + step for m in found if len(m[3]) == 2 for step in (-1, 0, 1)}

    def value(match: re.Match[str]) -> float | None:
        lone = len(match[3]) == 1 and match.end(3) == match.end()
        if stated == "eighths" or (stated is None and lone and int(match[1]) not in in_32nds):
            return int(match[1]) + int(match[3]) / 8 if lone and int(match[3]) < 8 else UNREADABLE
        return None if match[0] in marks_thousands else _in_32nds(match)

    return list(map(value, found))


def _in_32nds(match: re.Match[str]) -> float:
    points, _, whole, digit, plus, decimals, above, below, glyph = match.groups()
    if digit:
        part = _EIGHTHS.get(digit, 1.0)
    elif above:
        part = int(above) / int(below)
    else:
        part = 0.5 if plus else _GLYPHS[glyph] / 8 if glyph else float(f"0.{decimals or 0}")
    return int(points) + (int(whole) + part) / 32 if int(whole) < 32 and part < 1 else UNREADABLE
