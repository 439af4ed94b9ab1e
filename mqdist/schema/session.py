"""The trading window, and the grid of days and minutes that it defines."""

from collections.abc import Mapping
from datetime import time
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from mqdist.schema.section import Section, Zone

# Days are stored and reduced in blocks of 13 calendar weeks. The boundaries are dates, so they
# depend on neither the universe nor the cluster.
BLOCK_DAYS = 91
# Daily bars are stored in blocks of 22 years, which hold fewer bars than that.
DAILY_BLOCK_DAYS = 8192
# Assets are stored and prepared in groups of this many, in the store's order.
GROUP_ASSETS = 16
# Daily returns are clustered in spans of 12 weeks, whose 60 weekdays nearly fill one stride of the
# filters. Longer ones let more of a shared level pass for a link. They too start on fixed dates.
SPAN_DAYS = 84
DAY_MINUTES = 1440
# A daily bar is the one bar of a window from midnight to midnight.
WHOLE_DAY = {"start": time(0), "end": time(0), "bar_minutes": DAY_MINUTES, "breaks": ()}


def block_of(days: NDArray[np.datetime64]) -> NDArray[np.int64]:
    return days.astype("datetime64[D]").astype(np.int64) // BLOCK_DAYS


def fitted_block_of(days: NDArray[np.datetime64], minutes: int) -> NDArray[np.int64]:
    """The blocks in which series are prepared and summed.

    Daily series are one block. A century of them is as small as one block of minutes, and their
    lags and means then never start in the middle.
    """
    return block_of(days) if minutes > 1 else np.zeros(len(days), np.int64)


def _as_typed(given: Any) -> Any:
    if isinstance(given, int | float):
        raise ValueError(f'{given} is not a time of day. Write it as "09:30".')
    if isinstance(given, str):
        return "00:00" if given == "24:00" else given.zfill(5)
    return given


def _whole_minute(clock: time) -> time:
    if clock.second or clock.microsecond or clock.tzinfo:
        raise ValueError(f'{clock} must be a whole minute without a zone, such as "09:30".')
    return clock


Clock = Annotated[time, BeforeValidator(_as_typed), AfterValidator(_whole_minute)]


def minutes_of(clock: time) -> int:
    return clock.hour * 60 + clock.minute


class Session(Section):
    timezone: Zone = "America/New_York"
    start: Clock = time(10)
    end: Clock = time(15)
    bar_minutes: int = Field(default=1, ge=1)
    breaks: tuple[tuple[Clock, Clock], ...] = ()
    calendar: str | None = None
    # Prices this many times apart, within a bar or from one to the next, are not a return.
    max_jump: float = Field(default=1.4, gt=1, allow_inf_nan=False)
    daily: bool = Field(default=False, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _daily_is_one_bar(cls, given: Any) -> Any:
        daily = isinstance(given, Mapping) and given.get("daily") is True
        return {**WHOLE_DAY, **given} if daily else given

    @model_serializer(mode="wrap")
    def _without_unused_daily(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Fingerprints are made from the keys, and those of intraday stores must not change."""
        return {key: value for key, value in dump(self).items() if key != "daily" or value}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, value in WHOLE_DAY.items() if self.daily else ():
            if getattr(self, key) != value:
                raise ValueError(f"{key} describes bars within a day, and daily = true. Remove it.")
        if self.span % self.bar_minutes:
            raise ValueError(
                f"the window of {self.span} minutes is not a whole number of "
                f"{self.bar_minutes}-minute bars. Change start, end or bar_minutes."
            )
        for start, end in self.breaks:
            if not 0 < self._position(start) < self._position(end) < self.span:
                raise ValueError(
                    f"the break from {start:%H:%M} to {end:%H:%M} is not inside the window from "
                    f"{self.start:%H:%M} to {self.end:%H:%M}. Correct or remove it."
                )
        return self

    def _position(self, clock: time) -> int:
        return (minutes_of(clock) - minutes_of(self.start)) % DAY_MINUTES

    @property
    def block_days(self) -> int:
        return DAILY_BLOCK_DAYS if self.daily else BLOCK_DAYS

    def block_of(self, days: NDArray[np.datetime64]) -> NDArray[np.int64]:
        """The blocks in which the bars of these days are stored."""
        return days.astype("datetime64[D]").astype(np.int64) // self.block_days

    @property
    def span(self) -> int:
        """The window's length in minutes."""
        return self._position(self.end) or DAY_MINUTES

    @property
    def bars(self) -> int:
        """The length of the `minute` dimension. Breaks keep their place on the grid."""
        return self.span // self.bar_minutes

    @property
    def lead(self) -> int:
        """How many minutes before midnight a trading day begins.

        A window that crosses midnight belongs to the day on which it ends.
        """
        crosses = minutes_of(self.start) + self.span > DAY_MINUTES
        return DAY_MINUTES - minutes_of(self.end) if crosses else 0

    @property
    def first_minute(self) -> int:
        """Where the window starts, in minutes since the trading day began."""
        return (minutes_of(self.start) + self.lead) % DAY_MINUTES

    def clock(self, minute: int) -> str:
        """The time on the wall, that many minutes after the trading day began."""
        hours, minutes = divmod((minute - self.lead) % DAY_MINUTES, 60)
        return f"{hours:02}:{minutes:02}"

    @property
    def outside_breaks(self) -> NDArray[np.bool_]:
        """Which bars of the window touch no break."""
        trading = np.ones(self.span, bool)
        for start, end in self.breaks:
            trading[self._position(start) : self._position(end)] = False
        return np.asarray(trading.reshape(self.bars, -1).all(axis=1))

    @property
    def longest_stretch(self) -> int:
        """The most bars in a row without a break."""
        closed = np.flatnonzero(~np.r_[False, self.outside_breaks, False])
        return int(np.diff(closed).max()) - 1
