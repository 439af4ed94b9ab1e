"""Signs of the mistakes that silently fake a result: a wrong zone, and a shifted source."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import Rows, run_starts
from mqdist.schema.session import DAY_MINUTES, Session

_ZONE_REMEDY = "Check timezone in [[source]] and in [session]."
_WINDOW_REMEDY = (
    "If those are the market's hours, move start and end in [session]. If not, correct timezone "
    "in [[source]] or in [session]."
)
_LABEL_REMEDY = "Check label in [[source]]: one may stamp the start of a bar and the other its end."
# Bars missing at an end of the window for this many minutes are out of place.
_EMPTY_MINUTES = 20


def day_profile(
    rows: Rows, cell: NDArray[np.int64], minute: NDArray[np.int64], assets: int
) -> NDArray[np.float32]:
    """By asset and minute of the day: the bars, the sum of their moves, and the days begun."""
    place, starts = rows.asset * DAY_MINUTES + minute, run_starts(cell)
    moves = np.zeros(len(rows))
    moves[1:] = np.abs(rows.close[1:] / rows.close[:-1] - 1).clip(max=0.02)
    moves[starts] = 0
    sums = [
        np.bincount(where, weights, assets * DAY_MINUTES).reshape(assets, DAY_MINUTES)
        for where, weights in ((place, None), (place, moves), (place[starts], None))
    ]
    return np.stack(sums, axis=1).astype(np.float32)


def misplaced(profile: NDArray[np.float32], session: Session, unsure: bool) -> str | None:
    """What suggests that an asset's stamps were read in the wrong zone, if anything does.

    Unless their clock is `unsure`, days that begin an hour later are those of a foreign market.
    """
    bars, moves, begun = profile
    if not bars.any():
        return None
    window = slice(session.first_minute, session.first_minute + session.span)
    hours = f"the window from {session.start:%H:%M} to {session.end:%H:%M}"
    usual = bars >= 0.1 * bars.max()
    first, last = np.flatnonzero(usual)[[0, -1]]
    found = f"bars run from {session.clock(first)} to {session.clock(last + 1)} {session.timezone}"
    if not bars[window].any():
        return f"{found}, and none lies in {hours}. {_WINDOW_REMEDY}"
    if bars.sum() < 120:
        return None

    # A late listing or an early close empties one end too, but moves no bars beyond the other.
    late = np.argmax(np.r_[usual[window], True])
    early = np.argmax(np.r_[usual[window][::-1], True])
    outside = max(window.start - first, 0) + max(last + 1 - window.stop, 0)
    half_day = begun.sum() < 3 and not late and last - first < session.span
    dense = usual[first : last + 1].mean() * session.bar_minutes >= 0.5
    if dense and not half_day and _EMPTY_MINUTES <= max(late, early) <= outside:
        return f"{found}, which leaves part of {hours} empty. {_WINDOW_REMEDY}"

    start = int(begun.argmax())
    for other in ((start - 60) % DAY_MINUTES, (start + 60) % DAY_MINUTES):
        if unsure and begun[other] >= max(5, 0.15 * begun.sum()):
            return (
                f"days begin at {session.clock(start)} on some dates and {session.clock(other)} "
                f"on others, as if daylight saving were misread. {_ZONE_REMEDY}"
            )

    stretches = np.convolve(moves, np.ones(session.span), "valid")
    if begun.sum() >= 3 and moves[window].sum() < 0.5 * stretches.max():
        busiest = int(stretches.argmax())
        return (
            f"prices move over twice as much from {session.clock(busiest)} to "
            f"{session.clock(busiest + session.span)} as in {hours}. {_ZONE_REMEDY}"
        )
    if begun.sum() >= 5 and (step := _step(moves[window])) is not None:
        return (
            f"activity changes threefold at {session.clock(window.start + step)}, as if the "
            f"market opened or closed within {hours}. {_ZONE_REMEDY}"
        )
    return None


def _step(moves: NDArray[np.float32]) -> int | None:
    """A quarter hour in a daytime window, on one side of which little happens, but not nothing."""
    if len(moves) > 480:
        return None
    ratios = {
        minute: moves[:minute].mean() / moves[minute:].mean()
        for minute in range(30, len(moves) - 29, 15)
        if moves[:minute].any() and moves[minute:].any()
    }
    step = max(ratios, key=lambda minute: abs(np.log(ratios[minute])), default=None)
    return step if step and not 1 / 3 < ratios[step] < 3 else None


def shifted(assets: Sequence[str], returns: NDArray[np.float64], bar_minutes: int) -> Iterator[str]:
    """Pairs whose returns (asset, day, minute) agree far better at a lag than at the same time."""
    seen = np.isfinite(returns).astype(np.float32)
    # Signs are immune to the outliers that dominate a correlation of returns.
    signs = np.sign(np.nan_to_num(returns)).astype(np.float32)
    count, _, minutes = returns.shape

    def agreement(lag: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        def products(values: NDArray[np.float32]) -> NDArray[np.float64]:
            later, earlier = values[:, :, lag:], values[:, :, : minutes - lag]
            return (later.reshape(count, -1) @ earlier.reshape(count, -1).T).astype(np.float64)

        pairs = products(seen).clip(1)
        return products(signs) / pairs, pairs

    together = np.abs(agreement(0)[0])
    named: set[int] = set()
    for lag in sorted({1, *(m // bar_minutes for m in (30, 60, 120, 180))} - {0}):
        if lag >= minutes:
            break
        apart, pairs = agreement(lag)
        clear = np.abs(apart) > np.maximum(2 * together, np.maximum(0.08, 5 / np.sqrt(pairs)))
        for late, early in zip(*np.nonzero(clear), strict=True):
            if not {late, early} <= named and late != early:
                named |= {late, early}
                gap = lag * bar_minutes
                yield (
                    f"{assets[late]} follows {assets[early]} by {gap} minute{'s' * (gap > 1)}: "
                    "their returns correlate more at that lag than at the same time. "
                    f"{_LABEL_REMEDY if lag == 1 else _ZONE_REMEDY}"
                )
