"""Whether rows are trades or bars, and how long the bars are."""

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect.time_columns import DailyBarsError
from mqdist.schema.errors import InputError
from mqdist.schema.rows import FINE, JUNK, MINUTE, REJECTED, SECOND, Rows, run_starts
from mqdist.schema.session import DAY_MINUTES, Session

_EXAMINED_ROWS = 5_000


def bar_seconds(
    asset: NDArray[np.integer], time: NDArray[np.int64], close: NDArray[np.float64], trades: bool
) -> int:
    """The bars' length, 0 if under a minute.

    `trades` says that the one price column is named as those of trades are.
    """
    # Rows out of order may be those of an asset that no column names.
    ordered = np.all((time[1:] >= time[:-1]) | (asset[1:] != asset[:-1]))
    order = np.s_[:_EXAMINED_ROWS] if ordered else np.lexsort((time, asset))
    asset, time, close = asset[order], time[order], close[order]
    if len(time) < 2:
        return 60
    same_minute = (np.diff(asset) == 0) & (np.diff(time // MINUTE) == 0)
    repeated = same_minute & (np.diff(time) == 0)
    contradicting = float(np.mean(repeated & (close[1:] != close[:-1])))
    # Minute bars whose stamps are a little early or late keep near one point of the dial.
    angles = (time % MINUTE * (2 * np.pi / MINUTE)).astype(np.float32)
    scattered = np.hypot(np.cos(angles).mean(), np.sin(angles).mean()) < 0.8
    if scattered or np.mean(same_minute & ~repeated) > 0.1 or (trades and contradicting > 0.1):
        return 0
    steps = np.diff(np.sort((time + 15 * SECOND) // MINUTE)).astype(np.int64)
    steps = steps[steps > 0]
    within_day = steps[steps < DAY_MINUTES - 120]
    if not len(within_day):
        return 60 * (DAY_MINUTES if len(steps) >= 3 else 1)
    usual = int(np.bincount(within_day).argmax())
    near = within_day[within_day <= 3 * usual]
    regular = np.sum(near == usual) >= 5 and np.mean(near % usual == 0) >= 0.8
    return 60 * (usual if regular and np.mean(near == 1) < 0.02 else 1)


def check_fit(seconds: int, time: NDArray[np.int64], session: Session) -> None:
    """Refuse bars that are longer than the session's, or that straddle them."""
    minutes = seconds // 60
    if minutes == DAY_MINUTES and session.bar_minutes < minutes:
        raise DailyBarsError("its bars are a day apart.")
    if seconds > 60 and (seconds % 60 or session.bar_minutes % minutes):
        raise InputError(
            f"its bars are {seconds / 60:g} minutes apart, which does not fit the session's "
            f"{session.bar_minutes}-minute grid. Use finer data, or set bar_minutes in [session]. "
            "If they are sparse one-minute bars, add bar_seconds = 60 to [[source]]."
        )
    if (
        minutes > 1
        and np.mean((time // MINUTE % DAY_MINUTES - session.first_minute) % minutes > 0) > 0.5
    ):
        raise InputError(
            f"its {minutes}-minute bars straddle those of a window that starts at "
            f"{session.start:%H:%M}. Move start in [session] to where a bar begins."
        )


def thinned(rows: Rows, descending: bool) -> Rows:
    """Of the trades in each minute, only the first, highest, lowest and last."""
    fine = rows.flags & (FINE | JUNK | REJECTED) == FINE
    if not fine.any():
        return rows
    order = np.flatnonzero(fine)[:: -1 if descending else 1]
    instrument = rows.instrument
    order = order[np.lexsort((rows.time[order], instrument[order]))]
    starts = run_starts(instrument[order], rows.time[order] // MINUTE)
    if rows.volume is not None:  # the first trade carries that of the whole minute
        totals = np.add.reduceat(rows.volume[order], starts)
        rows.volume[order] = 0
        rows.volume[order[starts]] = totals
    lengths = np.diff(np.r_[starts, len(order)])
    keep = ~fine
    keep[order[starts]] = keep[order[starts + lengths - 1]] = True
    for prices, extreme in ((rows.high[order], np.maximum), (rows.low[order], np.minimum)):
        hits = np.flatnonzero(prices == np.repeat(extreme.reduceat(prices, starts), lengths))
        keep[order[hits[run_starts(np.searchsorted(starts, hits, side="right"))]]] = True
    return rows.where(keep)
