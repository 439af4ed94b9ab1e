"""The equal-weighted market, as the bars of one more asset.

    r(market) = Σ rᵢ / n,  over the n members that have a bar

Each minute stands alone, so a history and a live feed give the same. An asset's own share stays
in: one factor then serves all assets, and the regression still leaves each residual uncorrelated
with it. As bars, the market passes through every later step as a stored index would.
"""

from collections.abc import Mapping

import numpy as np

from mqdist.preparation.steps.daily import PREVIOUS
from mqdist.schema.arrays import Array

# The return of one asset that trades alone is its own news.
LEAST_MEMBERS = 2


def member_sums(r: Array) -> Array:
    """Σ r and n as (2, ...), from returns (member, ...). They add over groups of members."""
    known = np.isfinite(r)
    return np.stack([np.where(known, r, 0).sum(0), known.sum(0)])


def bar_sums(prices: Mapping[str, Array]) -> Array:
    """The same from `close` and `open`, or for daily bars the previous close."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return member_sums(
            np.log(prices["close"] / prices[PREVIOUS if PREVIOUS in prices else "open"])
        )


def market_return(sums: Array) -> Array:
    """(1, ...), from the sums of all members."""
    return sums[:1] / np.where(sums[1:] >= LEAST_MEMBERS, sums[1:], np.nan)


def market_bars(sums: Array) -> dict[str, Array]:
    """Bars (1, ...) that open at 1. A mean of returns has no high or low."""
    close = np.exp(market_return(sums))
    start, absent = 1 + 0 * close, np.nan * close
    return {PREVIOUS: start, "open": start, "high": absent, "low": absent, "close": close}
