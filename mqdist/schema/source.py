"""A `[[source]]` of a catalog: where bars come from, and what its files cannot tell."""

import re
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mqdist.schema.section import Section, Zone

# A column's name, or its position counted from 1.
Column = str | int


class Columns(Section):
    timestamp: Column | None = None
    date: Column | None = None
    time: Column | None = None
    open: Column | None = None
    high: Column | None = None
    low: Column | None = None
    close: Column | None = None
    contract: Column | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.date is None) != (self.time is None) or (self.date and self.timestamp):
            raise ValueError("give either timestamp, or both date and time.")
        return self


class Source(Section):
    files: str = Field(min_length=1)
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False, exclude=True)
    timezone: Zone | None = None
    label: Literal["start", "end"] = "start"
    asset: str | None = Field(default=None, min_length=1)
    asset_column: Column | None = None
    asset_pattern: str | None = None
    wide: bool = False
    close_only: bool = False

    # Left out, these are detected in each file.
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    columns: Columns = Columns()
    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r"^[\t -/:-@\\^|~]$")
    decimal: Literal[".", ","] | None = None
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
