"""The keywords of the public functions, for editors and type checkers.

They repeat the keys of `settings`, which validates them, and a test keeps the two in step.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Literal, TypedDict


class PreparationOptions(TypedDict, total=False):
    """The keys of a catalog's `[prepare]`."""

    window: int
    max_gap: int
    min_coverage: float
    martingalise: Literal["own", "pair", "none"]
    flat: Literal["missing", "keep"]
    include_today: bool | None
    variance: Literal["range", "squared"] | None
    seasonality: Literal["smooth", "paper"] | None


class ModelOptions(TypedDict, total=False):
    """The keys of a catalog's `[model]` that `fit` does not name itself."""

    terms: Sequence[str] | None
    basis: Mapping[str, int]
    sectors: Mapping[str, Sequence[str]]
    assets: Sequence[str] | None
    pairs: Sequence[Sequence[str]] | None
    start: date | str | None
    end: date | str | None
    rolling_days: int | None
    min_days: int
    cap: float
    memory: bool
    smooth: bool
    solve: Literal["steps", "joint"]
    jackknife: bool
    distribution: Literal["student", "poisson"] | None
    form: Literal["basis", "exponential", "power_law"]
