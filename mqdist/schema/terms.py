"""The terms of the equation, each declared once.

    σᵢ²(t) = baseline + Σⱼ Σ_τ [Lᵢⱼ(τ) rⱼ(t−τ) + Σ_υ Kᵢⱼ(τ, υ) rⱼ(t−τ) rⱼ(t−υ)]
                      + Σⱼ≠ᵢ Σ_τ Σ_υ K×ᵢⱼ(τ, υ) rᵢ(t−τ) rⱼ(t−υ)

The diagonal of K is the Hawkes kernel φ, and the rest is near k kᵀ, the Zumbach effect. The
diagonal of K× is the covariance kernel φ×, whose products are centred on their mean.

A term's features, variables, part of a forecast, rows in tables and labels all follow from here.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mqdist.schema.signals import OBSERVED, PRODUCT, RETURN, SQUARE, Signal

REGRESSIONS = ("weighted", "likelihood")


class Names(NamedTuple):
    """The variables that hold one reading of a term."""

    value: str
    se: str
    p: str


@dataclass(frozen=True)
class Mean:
    """A term's exponential means in the memory equation. Their weights are `memory_{name}`."""

    name: str
    meaning: str
    signal: Signal
    # The places among the eight scales at which it is fitted, for the target and for a source.
    # A source gets fewer, since every unknown adds noise.
    own: tuple[int, ...]
    source: tuple[int, ...]
    squared: bool = False  # whether each mean enters the equation squared

    @property
    def units(self) -> tuple[int, int]:
        return SQUARE.units if self.squared else self.signal.units


@dataclass(frozen=True)
class Term:
    name: str  # in `[model] terms`, as a `kind` in queries, and as a part of a forecast
    kernel: str  # the variable that holds it by lag. Without one, it is no kind of its own.
    symbol: str
    cause: str
    signal: Signal  # what the kernel filters
    basis: str = "phi"  # the key of `[model] basis` that counts its functions
    means: tuple[Mean, ...] = ()
    # Of a term that multiplies returns at two lags: its matrix, and the term on the diagonal.
    matrix: str = ""
    diagonal: str = ""
    # Every run has the variables of a standard term, and fits it unless `terms` leaves it out.
    standard: bool = False
    methods: tuple[str, ...] = REGRESSIONS  # that can fit it, unless it is standard
    log_axes: str = ""  # in figures of the kernel

    @property
    def own(self) -> bool:
        """Whether an asset can have this effect on itself."""
        return not self.signal.paired

    @property
    def squared(self) -> bool:
        """Whether the filtered signal enters the equation squared."""
        return bool(self.matrix)

    @property
    def units(self) -> tuple[int, int]:
        """Of the kernel, as in `variables.Variable`."""
        return (1, -1) if self.squared else self.signal.units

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


# What an equation has weights for: a term by lag, or a mean by scale.
Feature = Term | Mean

# The numbers of scales fill the Gram matrix's tiles, so one more would cost a fifth more time.
VARIANCES = Mean("variance", "mean observed variance", OBSERVED, (*range(8),), (0, 1, 2, 4, 6))
SQUARES = Mean("square", "mean squared return", SQUARE, (0, 1, 3, 5), (1,))
TRENDS = Mean("trend", "squared trend", RETURN, (1, 2, 3, 4, 5, 6), (2,), squared=True)
SIGNED_TRENDS = Mean("leverage", "signed trend", RETURN, (1, 3, 4, 6), (3,))
PRODUCTS = Mean("cross", "mean product of the two returns", PRODUCT, (), (0, 2, 3, 5))
# Pooled equations have it too, as part of their Hawkes term.
CROWD = Mean("crowd", "mean variance of all stocks", Signal(2, 1, 1, "crowd"), (0, 2, 4, 6), ())

HAWKES = Term(
    "hawkes",
    "phi",
    "φ",
    "past volatility",
    SQUARE,
    means=(VARIANCES, SQUARES),
    standard=True,
    log_axes="xy",
)
ZUMBACH = Term(
    "zumbach",
    "k",
    "k",
    "past trends",
    RETURN,
    basis="trend",
    means=(TRENDS,),
    matrix="K",
    diagonal="hawkes",
    standard=True,
    log_axes="y",
)
LEVERAGE = Term(
    "leverage",
    "leverage",
    "L",
    "the sign of past returns",
    RETURN,
    basis="leverage",
    means=(SIGNED_TRENDS,),
    standard=True,
)
COVARIANCE = Term(
    "covariance", "phi_cross", "φ×", "past co-movement", PRODUCT, means=(PRODUCTS,), standard=True
)
CROSS_TREND = Term(
    "cross_trend",
    "",
    "K×",
    "trends of both assets",
    PRODUCT,
    matrix="K_cross",
    diagonal="covariance",
    methods=("paper",),
)

# In the order of their coefficients. The first two make up K.
TERMS = {term.name: term for term in (HAWKES, ZUMBACH, LEVERAGE, COVARIANCE, CROSS_TREND)}


def kinds_among(fitted: Iterable[str]) -> dict[str, Term]:
    """The kinds of feedback that a run with these terms has variables for."""
    names = set(fitted)
    return {n: term for n, term in TERMS.items() if term.kernel and (term.standard or n in names)}


def means_of(terms: Iterable[Term]) -> list[Mean]:
    return [mean for term in terms for mean in term.means]


def part_of(feature: Feature) -> str:
    """The part of a forecast in which a feature counts."""
    term = next(term for term in TERMS.values() if feature in (term, *term.means))
    return term.name if term.kernel else term.diagonal
