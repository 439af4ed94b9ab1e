"""What a live feed sends, placed on the session's grid of series, days and minutes."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from numpy.typing import ArrayLike

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.ingestion.parse.stamps import Spelling, stamps_in
from mqdist.results.labels import as_names
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.session import DAY_MINUTES, Session

Bar: TypeAlias = xr.Dataset | pd.DataFrame | Mapping[str, ArrayLike]
STAMP_PARTS = ("year", "month", "day", "hour", "minute")
_ANY_DATE = "2000-01-03"  # lets a time of day be parsed as a stamp
# Every minute of `open_bars` has one. The parser of files would take longer than the forecast.
_PLAIN_CLOCK = re.compile(r"([01]\d|2[0-3])(:[0-5]\d){1,2}", re.ASCII)


class Arrival(NamedTuple):
    """The bars of one minute. What they do not say of themselves is None."""

    date: np.datetime64 | None
    minute: int | None  # it may lie outside the session
    prices: dict[str, Array]  # by field, as (series,); NaN where there is no bar
    trading: bool | None
    clock: str | None  # the time of day that gave the minute


class Feed:
    """`minutes` are the labels of the session's minutes, and `label` is as for `live`."""

    def __init__(
        self,
        series: Sequence[str],
        fields: Sequence[str],
        session: Session,
        minutes: pd.Index,
        label: str | None,
    ) -> None:
        if label not in (None, "start", "end"):
            raise InputError(f'label={label!r} is not known. Give "start" or "end".')
        self.series, self.fields = pd.Index(series), fields
        self.session, self.minutes, self.label = session, minutes, label

    def arrivals(self, bar: Bar, minute: int | None) -> list[Arrival]:
        """In order of time. `minute` overrides the minute that the rows give."""
        columns = _columns(bar)
        if self.session.daily and "close" in columns:  # which is all that a daily bar needs
            columns = (
                dict.fromkeys(self.fields, np.full(np.shape(columns["close"]), np.nan)) | columns
            )
        if absent := [field for field in self.fields if field not in columns]:
            raise InputError(f"The bar has no {absent[0]}. Give it {', '.join(self.fields)}.")
        prices = {field: np.asarray(columns.pop(field), np.float64) for field in self.fields}
        names, rows = self._rows(bar, columns)
        if any(values.shape != rows.shape for values in prices.values()):
            raise InputError(f"A bar needs one price of each kind for each of {len(rows)} assets.")
        for field, values in prices.items():
            if (wrong := ((values <= 0) | np.isinf(values)) & (rows >= 0)).any():
                raise InputError(
                    f"The {field} of {names[wrong.argmax()]!r} is {values[wrong][0]}. "
                    "Pass NaN for a bar that is missing."
                )
        trading = bool(np.all(columns["trading"])) if "trading" in columns else None
        found = []
        for (date, place, clock), chosen in self._by_time(columns, rows >= 0, minute):
            if np.bincount(rows[chosen], minlength=1).max() > 1:
                raise InputError("A bar needs one price of each kind for each asset and minute.")
            placed = {field: np.full(len(self.series), np.nan) for field in prices}
            for field, values in prices.items():
                placed[field][rows[chosen]] = values[chosen]
            found.append(Arrival(date, place, placed, trading, clock))
        return found

    def _rows(self, bar: Bar, columns: dict[str, Any]) -> tuple[pd.Index, Array]:
        """Each row's asset, and its place among the series, or −1."""
        named = [name for name in columns if plain(name) in NAMES["asset"]]
        if isinstance(bar, pd.DataFrame):
            named = [*_level_names(bar), *named]
        if not named:
            return self.series, np.arange(len(self.series))
        for name in named:
            names = pd.Index(as_names(np.atleast_1d(columns[name]).tolist()), dtype=object)
            if ((rows := self.series.get_indexer(names)) >= 0).any() or not len(names):
                del columns[name]
                return names, rows
        raise InputError(f"The bar has none of the assets, such as {self.series[0]!r}.")

    def _by_time(
        self, columns: dict[str, Any], wanted: Array, minute: int | None
    ) -> list[tuple[tuple[Any, Any, Any], Array]]:
        """Each distinct (date, minute, clock) of the wanted rows, with a mask of its rows."""
        stamps, code = _stamp_columns(columns), np.zeros(len(wanted), np.int64)
        for values in stamps.values():
            if len(values) not in (1, len(wanted)):
                raise InputError("A bar needs one stamp, or one for each of its rows.")
            code = code * (len(wanted) + 1) + pd.factorize(values)[0] + 1
        groups: dict[tuple[Any, Any, Any], Array] = {}
        for mask in (wanted & (code == each) for each in np.unique(code[wanted])):
            cells = {name: values[mask.argmax() % len(values)] for name, values in stamps.items()}
            when = self._when({name: c for name, c in cells.items() if not pd.isna(c)}, minute)
            groups[when] = groups.get(when, False) | mask
        if len(groups) > 1:  # rows without a stamp stand for assets that sent nothing
            groups.pop((None, None, None), None)
        ordered = sorted(groups.items(), key=lambda item: (str(item[0][0]), item[0][1] or 0))
        return ordered or [((None, minute, None), wanted)]

    def _when(self, cells: dict[str, Any], minute: int | None) -> tuple[Any, Any, Any]:
        """The date, the minute and the clock of a row, from its cells in order of trust."""
        if all(part in cells for part in STAMP_PARTS):
            cells = {"timestamp": pd.Timestamp(*(int(cells[part]) for part in STAMP_PARTS))}
        if _is_number(cells.get("minute")) and cells["minute"] < DAY_MINUTES:
            if (label := cells.pop("minute")) not in self.minutes:
                raise InputError(f"The session has no minute {label}. Check the bar.")
            minute = self.minutes.get_loc(label) if minute is None else minute
        date = clock = None
        ends = self.label == "end"
        for name, cell in cells.items():
            day, time = self._read(name, cell, quietly=minute is not None)
            if clock is None and time is not None:
                clock, date = time, date if day is None else day
                ends |= bool(re.search("close|end", plain(name)))
                if day is not None:
                    break
            date = day if date is None else date
        if self.session.daily:
            return date, 0, None
        if clock is None:
            return date, minute, None
        shift, place = self._place(clock, ends, strict=minute is None)
        date = None if date is None else date + np.timedelta64(shift, "D")
        if minute is not None:
            return date, minute, None
        return date, place, f"{int(clock // 60):02}:{int(clock % 60):02}"

    def _read(self, name: str, cell: Any, quietly: bool) -> tuple[Any, float | None]:
        """A cell's date and its minutes since midnight, on the session's clock. Either may lack."""
        if isinstance(cell, timedelta | np.timedelta64):
            return None, pd.Timedelta(cell) / pd.Timedelta(minutes=1)
        stamp, dated = _parsed(cell)
        if stamp is None:
            if not quietly:
                warnings.warn(
                    f"The bar's {name}, {cell!r}, is not a stamp that can be read, so it is "
                    "ignored. Convert it with pandas.to_datetime, or pass minute=.",
                    stacklevel=2,
                )
            return None, None
        only_date = stamp == stamp.normalize() and re.search("^(trad.*)?(day|date)$", plain(name))
        if only_date or (dated and self.session.daily):
            return np.datetime64(stamp.date(), "D"), None
        if stamp.tz is not None:
            stamp = stamp.tz_convert(self.session.timezone)
        clock = 60 * stamp.hour + stamp.minute + stamp.second / 60
        return np.datetime64(stamp.date(), "D") if dated else None, clock

    def _place(self, clock: float, ends: bool, strict: bool) -> tuple[int, int]:
        """The days from the calendar's date to the trading day, and the bar of the session."""
        session, width = self.session, self.session.bar_minutes
        start = round(clock) - width if ends else int(clock)
        shift, within = divmod(start + session.lead, DAY_MINUTES)
        place, rest = divmod(within - session.first_minute, width)
        if rest and strict:
            raise InputError(
                f"No bar of {width} minutes starts at {session.clock(within)}. Gather the feed "
                f"into the bars that were fitted, from {session.start:%H:%M}."
            )
        return shift, place


def _columns(bar: Bar) -> dict[str, Any]:
    """All that a bar carries, by name. The levels of a frame's index count too."""
    if isinstance(bar, xr.Dataset):
        return {str(name): variable.values for name, variable in bar.variables.items()}
    if not isinstance(bar, pd.DataFrame):
        return {str(name): values for name, values in dict(bar).items()}
    levels = {name: bar.index.get_level_values(n) for n, name in enumerate(_level_names(bar))}
    return levels | {str(name): values.array for name, values in bar.items()}


def _level_names(frame: pd.DataFrame) -> list[str]:
    return [f"level {n}" if name is None else str(name) for n, name in enumerate(frame.index.names)]


def _stamp_columns(columns: dict[str, Any]) -> dict[str, pd.Index]:
    """The columns that tell the time, by their name or by their type, the surest first."""
    found = {}
    for name, values in columns.items():
        timed = getattr(getattr(values, "dtype", None), "kind", "") == "M"
        timed |= isinstance(getattr(values, "dtype", None), pd.PeriodDtype)
        parts = name in STAMP_PARTS and all(part in columns for part in STAMP_PARTS)
        if (
            parts
            or plain(name) in NAMES["time"]
            or (timed and plain(name) not in NAMES["contract"])
        ):
            found[name] = pd.Index(values if np.ndim(values) else [np.asarray(values)[()]])
    return dict(sorted(found.items(), key=lambda item: NAMES["time"].get(plain(item[0]), np.inf)))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.number) and not isinstance(cell, np.timedelta64)


def _parsed(cell: Any) -> tuple[pd.Timestamp | None, bool]:
    """A stamp, a date or a time of day in any spelling that files have, and whether it is dated."""
    if isinstance(cell, pd.Period | pd.Timestamp):
        return cell.start_time if isinstance(cell, pd.Period) else cell, True
    text = str(int(cell)) if _is_number(cell) and cell == int(cell) else str(cell)
    if _PLAIN_CLOCK.fullmatch(text):
        return pd.Timestamp(f"{_ANY_DATE} {text}"), False
    digits = text.isdigit() and len(text) <= 6  # as in 930 or 93000
    readings = [([text], Spelling()), ([text, "00:00"], Spelling())] * (not digits)
    readings.append(([text], Spelling(date=_ANY_DATE, clock_digits=4 if len(text) < 5 else 6)))
    for cells, spelling in readings:
        time, aware, valid = stamps_in([pa.array([each]) for each in cells], spelling)
        if valid[0]:
            return pd.Timestamp(time[0], tz="UTC" if aware[0] else None), spelling.date is None
    return None, False
