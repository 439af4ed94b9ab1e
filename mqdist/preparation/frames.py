"""A DataFrame of returns, laid out by day and minute."""

from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.schema.errors import InputError
from mqdist.schema.variables import DIMS

MOST_BARS_A_DAY = 86_400
LONGEST_STEP = np.timedelta64(4, "D")  # as the median between daily rows; weekly ones have 7
PRICES = {"open", "high", "low", "close"}


def series_of_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Days follow the index's own clock. Within a day, an absent row is a missing minute."""
    frame = _with_dates(frame)
    _check(frame)
    clock = frame.index.tz_localize(None)
    single = ~clock.duplicated(keep=False)  # the hour that a change of clocks repeats has no place
    clock, values = clock[single], frame.to_numpy(float, na_value=np.nan)[single]
    days, day = np.unique(clock.normalize(), return_inverse=True)
    if len(days) < len(clock):
        minute = _places_in_the_day(clock)
    elif len(days) > 1 and np.median(np.diff(days)) > LONGEST_STEP:
        raise InputError(
            "fit: the DataFrame's rows are days apart. Give daily or intraday returns."
        )
    else:
        minute = np.zeros(len(clock), np.int64)
    r = np.full((frame.shape[1], len(days), minute.max() + 1), np.nan)
    r[:, day, minute] = values.T
    assets = np.array(frame.columns, None if frame.columns.dtype.kind in "iu" else object)
    coordinates = {"asset": assets, "day": days, "minute": np.arange(r.shape[2])}
    return xr.Dataset({"r": (DIMS, r)}, coordinates)


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Daily returns often come with an index of periods, dates or ISO text."""
    if isinstance(frame.index, pd.PeriodIndex):
        return frame.to_timestamp()
    if frame.index.inferred_type in ("date", "string"):
        with suppress(ValueError):
            return frame.set_axis(pd.to_datetime(frame.index.astype(str), format="ISO8601"))
    return frame


def _places_in_the_day(clock: pd.DatetimeIndex) -> np.ndarray:
    offsets = (clock - clock.normalize()).as_unit("ns").asi8
    offsets = offsets - offsets.min()
    minute = offsets // (step := np.gcd.reduce(offsets))
    usual = pd.Series(np.diff(np.sort(clock.as_unit("ns").asi8))).mode().iloc[0]
    if usual != step or minute.max() >= MOST_BARS_A_DAY:
        raise InputError("fit: the DataFrame's times are not on one grid. Resample it to minutes.")
    return np.asarray(minute)


def _check(frame: pd.DataFrame) -> None:
    dated = isinstance(frame.index, pd.DatetimeIndex) and frame.index.normalize().is_unique
    session = ', session={"daily": True}' if dated else ""
    prepared = f"mqdist.prepare(mqdist.read_bars(frame{session}))"
    names = PRICES & {str(label).lower() for labels in frame.columns for label in np.ravel(labels)}
    if names - {"low", "open"}:  # those two are tickers as well
        raise InputError(f"fit takes returns, and these are bars. Pass {prepared}.")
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
                f"pass {prepared if dated else 'bars to mqdist.prepare'}."
            )
