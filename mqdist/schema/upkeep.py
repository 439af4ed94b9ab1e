"""The `[run]` of a catalog."""

from pydantic import Field

from mqdist.schema.section import Section


class Upkeep(Section):
    """Settings of the scheduled job that do not define the model."""

    keep: int | None = Field(default=None, ge=1)
    keep_full: int | None = Field(default=None, ge=1)
    wait: float = Field(default=0, ge=0)
    drift: float = Field(default=0.01, ge=0)
    max_age_days: int | None = Field(default=None, ge=0)
    moments_gb: float = Field(default=5, ge=0)
