"""The keywords of the public functions, for editors and type checkers.

Type checkers cannot derive keywords from a class, so these list the keys of `settings`, and a test
keeps the two in step. The defaults, the choices and the validation are there.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TypedDict

from mqdist.schema.settings import (
    Distribution,
    Flat,
    Form,
    Martingalise,
    Pilot,
    Seasonality,
    Shape,
    Solve,
    Variance,
)


class PreparationOptions(TypedDict, total=False):
    """The keys of a catalog's `[prepare]`."""

    window: int
    max_gap: int
    min_coverage: float
    martingalise: Martingalise
    flat: Flat
    include_today: bool | None
    variance: Variance | None
    seasonality: Seasonality | None
    shape: Shape | None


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
    pooling: bool
    drifting_beta: bool
    time_reversal: bool
    pilot: Pilot
    smooth: bool
    solve: Solve
    jackknife: bool
    distribution: Distribution | None
    form: Form
