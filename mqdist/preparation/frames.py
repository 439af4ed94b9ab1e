"""A DataFrame of returns, laid out by day and minute."""

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.schema.errors import InputError
from mqdist.schema.variables import DIMS

MOST_BARS_A_DAY = 86_400
PRICES = {"open", "high", "low", "close"}


def series_of_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Days follow the index's own clock. A row that is absent is missing, so no lag crosses it."""
    _check(frame)
    clock = frame.index.tz_localize(None)
    single = ~clock.duplicated(keep=False)  # the hour that a change of clocks repeats has no place
    clock, values = clock[single], frame.to_numpy(float, na_value=np.nan)[single]
    days, day = np.unique(clock.normalize(), return_inverse=True)
    offsets = (clock - clock.normalize()).as_unit("ns").asi8
    offsets = offsets - offsets.min()
    if not (step := np.gcd.reduce(offsets)):
        raise InputError("fit: the DataFrame has one row a day. Give intraday returns.")
    minute = offsets // step
    usual = pd.Series(np.diff(np.sort(clock.as_unit("ns").asi8))).mode().iloc[0]
    if usual != step or minute.max() >= MOST_BARS_A_DAY:
        raise InputError("fit: the DataFrame's times are not on one grid. Resample it to minutes.")
    r = np.full((frame.shape[1], len(days), minute.max() + 1), np.nan)
    r[:, day, minute] = values.T
    assets = np.array(frame.columns, None if frame.columns.dtype.kind in "iu" else object)
    coordinates = {"asset": assets, "day": days, "minute": np.arange(r.shape[2])}
    return xr.Dataset({"r": (DIMS, r)}, coordinates)


def _check(frame: pd.DataFrame) -> None:
    if PRICES & {str(label).lower() for labels in frame.columns for label in np.ravel(labels)}:
        raise InputError(
            "fit takes returns, and these are bars. Pass mqdist.prepare(mqdist.read_bars(frame))."
        )
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.empty or frame.index.hasnans:
        raise InputError("fit: the DataFrame needs rows with a time index. Use set_index.")
    if frame.index.has_duplicates:
        twice = frame.index[frame.index.duplicated()][0]
        raise InputError(f"fit: the DataFrame has {twice} twice. Give each asset its own column.")
    if frame.columns.nlevels > 1:
        raise InputError("fit: the DataFrame's columns have several levels. Keep the assets'.")
    for name, column in frame.items():
        if column.dtype.kind not in "fiu":
            raise InputError(f"fit: the column {name!r} does not hold numbers. Drop or convert it.")
        if column.min() > 0:
            raise InputError(
                f"fit: the column {name!r} is always positive, like a price. Give returns, or "
                "pass bars to mqdist.prepare."
            )
