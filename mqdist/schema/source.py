"""A `[[source]]` of a catalog: where bars come from, and what its files cannot tell."""

from typing import Literal

from mqdist.schema.section import Section, Zone


class Source(Section):
    files: str
    timezone: Zone | None = None
    label: Literal["start", "end"] = "start"
    asset: str | None = None
    asset_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
