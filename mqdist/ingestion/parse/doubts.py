"""Signs in a table's first rows that it is not what the source takes it for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.detect.names import plain
from mqdist.ingestion.parse import zones
from mqdist.ingestion.parse.clock import ClockReader
from mqdist.ingestion.parse.daily import daily_doubts
from mqdist.ingestion.parse.stamps import stamps_in
from mqdist.schema.rows import DAY, MINUTE, Rows
from mqdist.schema.source import Source

_EXAMINED_ROWS = 5_000
_TRADING_DATES = ("tradingday", "tradingdate", "tradedate", "tradeday", "交易日")


def doubts_about(
    found: FoundTable, source: Source, names: Sequence[str], rows: Rows, clock: ClockReader
) -> list[str]:
    doubts = list(
        daily_doubts(found, source, rows)
        if source.daily
        else _about_time(found, source, rows, clock)
    )
    if found.table.facts.get("encoding") == "cp1252" and source.encoding is None:
        odd = [name for name in names if not name.isascii()]
        doubts += [
            f"the name {n!r} is read as cp1252. If that is wrong, set encoding." for n in odd[:1]
        ]
    if source.wide:
        used = found.wanted
        ignored = [
            name for i, name in enumerate(found.table.header.names) if name and i not in used
        ]
        if ignored := [n for n in ignored if n not in found.layout.prices and source.takes(n)]:
            doubts.append(
                f"the columns {', '.join(ignored[:10])} do not begin with numbers, and are no "
                "assets. If that is right, list them under exclude in [[source]]."
            )
    if source.price_format is None and _look_like_32nds(rows.close[:_EXAMINED_ROWS]):
        doubts.append(
            "its prices pass from point to point, yet never have a fraction of .32 or more. If "
            '110.315 means 110 and 31.5 32nds, add price_format = "32nds" to [[source]], and '
            'otherwise price_format = "decimal".'
        )
    if (clock.seconds or 0) >= 60 and not source.daily:
        doubts += _about_bars(rows, clock.descending)
    return doubts


def _look_like_32nds(closes: NDArray[np.float64]) -> bool:
    if not 50 < closes[0] < 250 or np.any(closes[:: len(closes) // 16 + 1] % 1 > 0.32):
        return False
    fractions, points = np.modf(closes[closes > 0])
    # One point up is then a step from a high fraction to a low one.
    steps = np.diff(fractions)[np.abs(np.diff(points)) == 1]
    crossing = len(steps) > 0 and np.all(np.abs(steps) > 0.2)
    return bool(crossing and fractions.max() < 0.32 and len(set(fractions.round(4))) >= 4)


def _about_time(found: FoundTable, source: Source, rows: Rows, clock: ClockReader) -> Iterator[str]:
    if source.timezone is not None and (carried := _overruling_zone(found, source, clock)):
        yield (
            f'timezone = "{source.timezone}" is not used, since its stamps {carried}. If that is '
            "right, remove timezone from [[source]]. If they really follow the clock of "
            f"{source.timezone}, as some brokers' do, add force_timezone = true."
        )
    if clock.all_just_early and len(rows) >= 10 and "label" not in source.model_fields_set:
        moved = np.all(rows.time[:10] % MINUTE == 0)
        taken = "start of the next" if moved else "end of their own"
        other = 'label = "end"' if moved else f"hours_ahead = {-1 / 60:.4f}"
        yield (
            f"all its stamps fall just short of a minute, and are taken for the {taken} one. "
            f'If that is right, add label = "{"start" if moved else "end"}" to [[source]], and '
            f"otherwise {other}."
        )
    named = plain(found.table.header.names[found.layout.stamp[0]]) in _TRADING_DATES
    if named and clock.day_starts is None and not clock.all_aware and (lead := clock.session.lead):
        minute = rows.time % DAY // MINUTE
        if np.any((minute >= clock.session.first_minute) & (minute < lead)):
            yield (
                "its dates are called trading days, but are read as those of the calendar. If an "
                "evening's bars carry the next day's date, add the time at which that evening "
                'opens to [[source]], such as day_starts = "18:00"; otherwise day_starts = "00:00".'
            )


def _overruling_zone(found: FoundTable, source: Source, clock: ClockReader) -> str | None:
    """What the stamps say of their zone, if it differs from the stated one."""
    layout, stated = found.layout, str(source.timezone)
    if layout.zone == stated and not clock.all_aware:
        return None
    cells = [pa.array(found.table.sample[i]) for i in layout.stamp]
    read = stamps_in(cells, layout.spelling)
    wall = stamps_in(cells, replace(layout.spelling, local=True)).time[read.valid]
    if not len(wall):
        return None
    offset = wall - read.time[read.valid]
    if not clock.all_aware:
        offset = zones.to_utc(wall, str(layout.zone))[0]
    if np.array_equal(offset, zones.to_wall(wall - offset, stated)[0]):
        return None
    example = cells[-1][0].as_py()
    if example.replace(".", "").isdigit():
        return "are epochs, which count in UTC"
    return f"carry a zone of their own, as in {example!r}"


def _about_bars(rows: Rows, descending: bool) -> Iterator[str]:
    first = rows[:_EXAMINED_ROWS]
    if len(rows) >= 100 and np.all(first.high == first.low):
        if np.all(rows.high == rows.low) and np.mean(rows.close[1:] != rows.close[:-1]) > 0.2:
            yield (
                "each bar's four prices are equal, so every return is zero. To use close-to-close "
                "returns, add close_only = true to [[source]]."
            )
        return
    moves = first.close - first.open
    up, down = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    if up + down < 20 or min(up, down) > 0.1 * (up + down) or not np.ptp(first.close):
        return
    # In a true trend the next bar opens where this one closed, and does not give the move back.
    first = first[:: -1 if descending else 1]
    follows = (np.diff(first.instrument) == 0) & (np.diff(first.time // DAY) == 0)
    gaps = (first.open[1:] - first.close[:-1])[follows]
    if np.nansum(gaps) / np.nansum((first.close - first.open)[1:][follows]) < -0.5:
        yield (
            f"{max(up, down) / (up + down):.0%} of its returns are "
            f"{'positive' if up > down else 'negative'}, as if open and close were a bid and an "
            "ask. Use bars of trades or midpoints, or add close_only = true to [[source]]."
        )
