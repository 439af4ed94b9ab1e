"""The series that terms filter, and their means for Gaussian returns of variance v."""

from math import pi, sqrt
from typing import Literal, NamedTuple

from mqdist.schema.arrays import Array

# E|z|ⁿ for a standard Gaussian z.
_ABSOLUTE_MOMENT = {1: sqrt(2 / pi), 2: 1.0, 3: 2 * sqrt(2 / pi)}


class Signal(NamedTuple):
    """s(r) = up·|r|^degree for a rise r, and down·|r|^degree for a fall.

    So r is (1, 1, −1), r² is (2, 1, 1), |r| is (1, 1, 1), and the square of a fall is (2, 0, 1).
    """

    degree: Literal[1, 2]
    up: float
    down: float
    # Of the source's "return". A "product" is also multiplied by the target's return, and centred.
    # An "observed" square is replaced by the bar's observed variance, and a "crowd" one by the mean
    # of that over the model's stocks.
    of: Literal["return", "product", "observed", "crowd"] = "return"

    @property
    def paired(self) -> bool:
        return self.of == "product"

    @property
    def units(self) -> tuple[int, int]:
        """Of a weight on it: the powers of the target's and the source's unit of return."""
        return 2 - self.paired, 0 if self.of == "crowd" else -self.degree

    def mean(self, v: Array) -> Array:
        """E s(r). It is zero for a signal that changes sign with r."""
        return (self.up + self.down) / 2 * _ABSOLUTE_MOMENT[self.degree] * v ** (self.degree / 2)

    def by_variance(self, v: Array) -> Array:
        """d E s(r) / dv: how much a weight on it adds to the Hawkes kernel."""
        return self.degree / 2 * self.mean(v) / v

    def by_return(self, v: Array) -> Array:
        """E[r·s(r)] / v: how much a weight on it adds to the leverage kernel."""
        moment = _ABSOLUTE_MOMENT[self.degree + 1]
        return (self.up - self.down) / 2 * moment * v ** ((self.degree - 1) / 2)


RETURN = Signal(1, 1, -1)
SQUARE = Signal(2, 1, 1)
PRODUCT = Signal(1, 1, -1, "product")
OBSERVED = Signal(2, 1, 1, "observed")
