"""Daily bars that the caller holds, with every field that their preparation reads."""

import dask.array as da
import numpy as np
import xarray as xr

from mqdist.preparation.steps.daily import PREVIOUS, previous_closes
from mqdist.schema.arrays import Array
from mqdist.schema.variables import DIMS


def is_daily(data: object) -> bool:
    return isinstance(data, xr.Dataset) and data.sizes.get("minute") == 1


def with_previous(bars: xr.Dataset, days: Array, max_gap: int) -> xr.Dataset:
    """The bars with `previous`, and NaN for a price that they lack. Dask arrays stay lazy."""
    close = bars["close"].data
    if isinstance(close, da.Array):
        previous = close.rechunk({1: -1}).map_blocks(previous_closes, days, max_gap, dtype=float)
    else:
        previous = previous_closes(close, days, max_gap)
    absent = {name: (DIMS, np.nan * close) for name in ("open", "high", "low") if name not in bars}
    return bars.assign({PREVIOUS: (DIMS, previous), **absent})
