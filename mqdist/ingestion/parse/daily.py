"""A table's rows as daily bars: dated, and adjusted as far as each row alone allows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect.daily_columns import CRSP_PRICES
from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.detect.names import plain
from mqdist.ingestion.parse import zones
from mqdist.schema.errors import InputError
from mqdist.schema.rows import BETWEEN, DAY, RETURN, Rows, basis_code, run_starts, stable_order
from mqdist.schema.source import Source

Values = NDArray[np.float64]


def adjusted(rows: Rows, extra: Values, found: FoundTable) -> Rows:
    """The rows with adjusted prices. `extra` is their adjusted close, return or divisor."""
    fields, kind = next(iter(found.layout.prices.values())), found.layout.returns
    traded, flags = rows.close, rows.flags
    if kind and fields.get("returns", fields["close"]) == fields["close"]:
        traded, extra = np.full(len(rows), np.nan), rows.close
    elif plain(found.table.header.names[fields["close"]]) in CRSP_PRICES:
        traded = np.abs(traded)  # CRSP negates the midpoint that stands in for a close
    close = traded / extra if "divisor" in fields else extra
    if kind:
        # Vendors code a missing return as a letter, or as a loss of far over everything.
        close = np.exp(extra) if kind == "log" else 1 + extra / (100 if kind == "percent" else 1)
        close[~(close > 0)] = np.nan
        flags = flags | RETURN * np.isfinite(close).astype(np.uint8)
    known = ~np.isnan(close)
    if "adjusted" not in fields:
        close = np.where(known, close, traded)
    factor = close / traded
    regime = basis_code(factor) * (known & (factor > 0) & np.isfinite(factor))
    opening, high, low = (prices * factor for prices in rows.prices[:3])
    return replace(rows, open=opening, high=high, low=low, close=close, regime=regime, flags=flags)


def dated(rows: Rows, zone: str | None, aware: NDArray[np.bool_]) -> Rows:
    """Rows on the date that is written. With a `zone`, epochs and the like take its date."""
    time = rows.time
    if zone and (late := aware & (time % DAY > 0)).any():
        time = time + late * zones.to_wall(time, zone)[0]
    rows = replace(rows, time=time // DAY * DAY)
    days = len(run_starts(rows.instrument, rows.time))
    if len(rows) > 5 * days + 20:
        raise InputError(
            f"it has about {len(rows) // days:,} rows for each asset and day. If they are bars "
            "within the day, remove daily = true from [session]. If they are several assets, name "
            "their column with asset_column in [[source]]."
        )
    return rows


def with_bases(rows: Rows, stamps: NDArray[np.int64]) -> Rows:
    """Returns without prices, and before each asset's first a day for it to start from."""
    rows = rows[np.lexsort((rows.time, rows.asset))]
    first = rows[run_starts(rows.asset)]
    days = np.unique(stamps // DAY)
    earliest = np.busday_offset(days[:1].astype("M8[D]"), -1, "forward").astype(np.int64)
    before = np.r_[earliest, days][np.searchsorted(days, first.time // DAY)]
    flags = np.full(len(first), RETURN | BETWEEN, np.uint8)
    rows = Rows.join(
        [replace(first, time=before * DAY, close=np.ones(len(first)), flags=flags), rows]
    )
    return rows[stable_order(rows.asset)]


def daily_doubts(found: FoundTable, source: Source, rows: Rows) -> Iterator[str]:
    fields, kind = next(iter(found.layout.prices.values())), found.layout.returns
    if kind and source.returns is None and ("returns" not in fields or kind == "percent"):
        yield (
            f'its numbers are taken for {kind} returns. If that is right, add returns = "{kind}" '
            'to [[source]]; the choices are "simple", "log" and "percent".'
        )
    if len(days := np.unique(rows.time[rows.asset == rows.asset[0]][:500] // DAY)) < 20:
        return
    if np.median(np.diff(days)) > 4:
        yield "its rows are a week or more apart, but each is read as one day. Use daily bars."
    weekdays = np.bincount((days + 3) % 7, minlength=7)
    if weekdays[6] > len(days) / 10 and not weekdays[4] and source.timezone is None:
        yield (
            "it has bars on Sundays and none on Fridays. If its stamps are the market's midnights "
            "in UTC, add the market's timezone to [[source]]."
        )
