"""The terms of the equation, each declared once.

A term's features, variables, part of a forecast, rows in tables and labels all follow from here.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class Names(NamedTuple):
    """The variables that hold one reading of a term."""

    value: str
    se: str
    p: str


@dataclass(frozen=True)
class Term:
    name: str  # in `[model] terms`, as a `kind` in queries, and as a part of a forecast
    kernel: str  # the variable that holds it by lag
    symbol: str
    cause: str
    # What it filters: the source's "square" or "return", or its "product" with the target's.
    signal: Literal["square", "return", "product"]
    basis: str  # the key of `[model] basis` that counts its functions
    units: tuple[int, int]  # of the kernel, as in `variables.Variable`
    squared: bool = False  # whether the filtered signal enters the equation squared
    log_axes: str = ""  # in figures of the kernel

    @property
    def own(self) -> bool:
        """Whether an asset can have this effect on itself."""
        return self.signal != "product"

    @property
    def title(self) -> str:
        return self.name.capitalize()

    @property
    def sum_symbol(self) -> str:
        return f"Σ{self.symbol}{'²' * self.squared}"

    @property
    def sum_units(self) -> tuple[int, int]:
        power = 1 + self.squared
        return power * self.units[0], power * self.units[1]

    @property
    def stem(self) -> str:
        return self.name if self.squared else self.kernel

    def total(self, *, own: bool = False) -> Names:
        """The kernel's sum over lags, or that of its squares."""
        return _names(self.stem + "_self" * own, "" if self.squared else "_sum")

    def strength(self, *, own: bool = False, within: bool = False) -> Names:
        """The same, except that a sum of squares gives way to a reading that is zero for noise."""
        stem = self.stem + "_self" * own + "_within" * within
        return _names(stem, "_strength" if self.squared else "_sum")


def _names(stem: str, suffix: str) -> Names:
    return Names(stem + suffix, f"{stem}{suffix}_se", f"{stem}_p")


HAWKES = Term("hawkes", "phi", "φ", "past volatility", "square", "phi", (2, -2), log_axes="xy")
ZUMBACH = Term("zumbach", "k", "k", "past trends", "return", "trend", (1, -1), True, log_axes="y")
LEVERAGE = Term(
    "leverage", "leverage", "L", "the sign of past returns", "return", "leverage", (2, -1)
)
COVARIANCE = Term("covariance", "phi_cross", "φ×", "past co-movement", "product", "phi", (1, -1))

# In the order of their coefficients. The first two make up K, and products of returns come last.
TERMS = {term.name: term for term in (HAWKES, ZUMBACH, LEVERAGE, COVARIANCE)}
