"""A `[[source]]` of a catalog: where bars come from, and what its files cannot tell."""

import re
from collections.abc import Mapping, Sequence
from datetime import time
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self, TypedDict

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mqdist.schema.section import Section, Zone
from mqdist.schema.session import DAY_MINUTES, Clock, Session

# A column's name, or its position counted from 1.
Column = str | int
# A ticker such as 7203 may be typed as a number, and a single one without a list.
Symbol = Annotated[
    str, BeforeValidator(lambda name: str(name) if type(name) is int else name), Field(min_length=1)
]
Symbols = Annotated[
    tuple[Symbol, ...], BeforeValidator(lambda one: [one] if isinstance(one, str | int) else one)
]
Cells = Annotated[
    tuple[Annotated[str, BeforeValidator(str)], ...],
    BeforeValidator(lambda one: [one] if isinstance(one, str | int | float) else one),
    Field(min_length=1),
]
Returns = Literal["simple", "log", "percent"]
PriceFormat = Literal["decimal", "32nds", "eighths"]


def matches(symbol: str, pattern: str) -> bool:
    return symbol == pattern or fnmatchcase(symbol, pattern)


class Columns(Section):
    timestamp: Column | None = None
    date: Column | None = None
    time: Column | None = None
    open: Column | None = None
    high: Column | None = None
    low: Column | None = None
    close: Column | None = None
    contract: Column | None = None
    volume: Column | None = None
    adjusted: Column | None = None
    returns: Column | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.date is None) != (self.time is None) or (self.date and self.timestamp):
            raise ValueError("give either timestamp, or both date and time.")
        return self


class Source(Section):
    files: str = Field(min_length=1)
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False, exclude=True)
    timezone: Zone | None = None
    force_timezone: bool = False
    hours_ahead: float = Field(default=0, ge=-24, le=24)
    day_starts: Clock | None = None
    label: Literal["start", "end"] = "start"
    asset: Symbol | None = None
    asset_column: Column | Annotated[tuple[Column, ...], Field(min_length=1)] | None = None
    asset_pattern: str | None = None
    symbols: Annotated[Symbols, Field(min_length=1)] | None = None
    exclude: Symbols = ()
    rename: dict[Symbol, Symbol] = Field(default_factory=dict)
    where: dict[Column, Cells] = Field(default_factory=dict)
    wide: bool = False
    close_only: bool = False
    returns: Returns | None = None
    # What it means that an overwritten file no longer has a row.
    absent_rows: Literal["keep", "remove"] = "keep"

    # Left out, these are detected in each file.
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    columns: Columns = Columns()
    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r"^[\t -/:-@\\^|~]$")
    decimal: Literal[".", ","] | None = None
    price_format: PriceFormat | None = None
    implied_decimals: int | None = Field(default=None, ge=0, le=18)
    skip_rows: int = Field(default=0, ge=0)
    header_rows: int | None = Field(default=None, ge=0)
    sheet: str | None = None
    time_format: str | None = None
    epoch_unit: Literal["s", "ms", "us", "ns"] | None = None
    bar_seconds: int | None = Field(default=None, ge=0)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
        return name

    @field_validator("asset_pattern")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is None or re.compile(pattern).groups == 1:
                return pattern
        except re.error:
            pass
        raise ValueError("give a regular expression with one group, such as '([A-Z]+)_1min'.")

    @model_validator(mode="after")
    def _one_way_to_name_assets(self) -> Self:
        ways = [
            key for key in ("asset", "asset_column", "asset_pattern", "wide") if getattr(self, key)
        ]
        if len(ways) > 1:
            raise ValueError(f"{' and '.join(ways)} each say how assets are named. Keep one.")
        return self

    @model_validator(mode="after")
    def _clock_has_a_zone(self) -> Self:
        if self.force_timezone and self.timezone is None:
            raise ValueError("force_timezone needs a timezone. Add it.")
        return self

    @field_validator("rename")
    @classmethod
    def _no_chains(cls, names: dict[str, str]) -> dict[str, str]:
        for old, new in names.items():
            if names.get(new, new) != new:
                raise ValueError(
                    f"{old!r} becomes {new!r}, which is renamed too. Give each its final name."
                )
        return names

    @property
    def daily(self) -> bool:
        return self.bar_seconds == 60 * DAY_MINUTES

    def within(self, session: Session) -> Self:
        """The source as this session reads it."""
        return self.model_copy(update={"bar_seconds": 60 * DAY_MINUTES}) if session.daily else self

    def takes(self, *written: str) -> bool:
        """Whether `symbols` and `exclude` admit an instrument, by any of its old or new names."""
        if self.symbols is None and not self.exclude:
            return True
        names = {*written, *(self.rename.get(name, name) for name in written)}

        def among(patterns: Sequence[str]) -> bool:
            return any(matches(name, pattern) for name in names for pattern in patterns)

        return (self.symbols is None or among(self.symbols)) and not among(self.exclude)


class SourceKeys(TypedDict, total=False):
    """The keys of `Source` as keywords, for editors and type checkers."""

    timezone: str | None
    force_timezone: bool
    hours_ahead: float
    day_starts: str | time | None
    label: Literal["start", "end"]
    asset: str | None
    asset_column: Column | Sequence[Column] | None
    asset_pattern: str | None
    symbols: Sequence[str] | None
    exclude: Sequence[str]
    rename: Mapping[str, str]
    where: Mapping[Any, Sequence[str | float] | str | float]
    wide: bool
    close_only: bool
    returns: Returns | None
    absent_rows: Literal["keep", "remove"]
    date_order: Literal["dmy", "mdy", "ymd"] | None
    columns: Mapping[str, Column]
    encoding: str | None
    separator: str | None
    decimal: Literal[".", ","] | None
    price_format: PriceFormat | None
    implied_decimals: int | None
    skip_rows: int
    header_rows: int | None
    sheet: str | None
    time_format: str | None
    epoch_unit: Literal["s", "ms", "us", "ns"] | None
    bar_seconds: int | None
