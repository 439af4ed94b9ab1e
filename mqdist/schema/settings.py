"""How bars are prepared, and which model is fitted: every default and choice, declared once."""

from collections.abc import Mapping
from datetime import date
from math import inf
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, field_serializer, model_validator

from mqdist.schema.errors import InputError
from mqdist.schema.section import Section, suggest
from mqdist.schema.terms import COVARIANCE, TERMS, Term, kinds_among

MAX_LAGS = 400
DAILY_MIN_DAYS = 125  # half a year: more returns than a pair's equation has unknowns
# As a factor: the equal-weighted mean return of the model's other assets.
MARKET = "(market)"
# What release 0.1.0 did, which had none of these keys. So did every release before a key came.
IN_FIRST_RELEASE = {
    "seasonality": "paper",
    "flat": "keep",
    "cap": "inf",
    "shape": "blurred",
    "pooling": False,
    "drifting_beta": False,
    "pilot": "target",
}
FOR_FORECASTS = {"drifting_beta"}  # they change no kernel

Martingalise = Literal["own", "pair", "none"]
Flat = Literal["missing", "keep"]
Variance = Literal["range", "squared"]
Seasonality = Literal["smooth", "paper", "none"]
Shape = Literal["sharp", "blurred"]
Pilot = Literal["target", "shared"]
Solve = Literal["steps", "joint"]
Distribution = Literal["student", "poisson"]
Form = Literal["basis", "exponential", "power_law"]


class Preparation(Section):
    window: int = Field(default=100, ge=1)
    max_gap: int = Field(default=5, ge=0)
    min_coverage: float = Field(default=0.8, gt=0, le=1)
    martingalise: Martingalise = "own"
    flat: Flat = "missing"
    # Left out, these four follow the model: see `for_model`.
    include_today: bool | None = None
    variance: Variance | None = None
    seasonality: Seasonality | None = None
    shape: Shape | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.include_today and self.seasonality == "smooth":
            raise ValueError('seasonality = "smooth" uses earlier days only. Remove include_today.')
        return self

    @property
    def warm_up(self) -> int:
        """How many of an asset's first usable days only serve to normalise."""
        return 0 if self.seasonality == "none" else self.window

    def for_daily_bars(self) -> Self:
        """They have no pattern to remove. A `window` that is given divides by a rolling level."""
        within_a_day = {
            "min_coverage": self.min_coverage != Preparation().min_coverage,
            'seasonality = "smooth"': self.seasonality == "smooth",
            'shape = "sharp"': self.shape == "sharp",
            'martingalise = "pair"': self.martingalise == "pair",
        }
        for key in (key for key, given in within_a_day.items() if given):
            raise InputError(f"{key} applies within a day, and the bars are daily. Remove it.")
        level = "paper" if "window" in self.model_fields_set else "none"
        return self.model_copy(update={"seasonality": self.seasonality or level})

    def for_model(self, model: "Model") -> Self:
        paper = model.method == "paper"
        defaults = {
            "include_today": paper and self.seasonality != "smooth",
            "variance": "squared" if model.layout == "factor" else "range",
            "seasonality": "paper" if paper or self.include_today else "smooth",
        }
        smooth = (self.seasonality or defaults["seasonality"]) == "smooth"
        defaults["shape"] = "sharp" if smooth else "blurred"
        return self.model_copy(
            update={k: v for k, v in defaults.items() if getattr(self, k) is None}
        )


class BasisSizes(Section):
    """How many piecewise-linear functions describe each kernel, at most one per lag."""

    phi: int = Field(default=9, ge=2)
    trend: int = Field(default=5, ge=2, le=16)
    leverage: int = Field(default=6, ge=2)


def _known_term(name: str) -> str:
    if name not in TERMS:
        raise ValueError(f"{name!r} is not a term. {suggest(name, TERMS)}")
    return name


class Model(Section):
    layout: Literal["pairs", "factor", "joint"] = "pairs"
    method: Literal["weighted", "paper", "likelihood"] = "weighted"
    lags: int = Field(default=50, ge=1, le=MAX_LAGS)
    terms: tuple[Annotated[str, AfterValidator(_known_term)], ...] | None = None
    basis: BasisSizes = BasisSizes()

    factors: tuple[str, ...] = ()
    sectors: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    assets: tuple[str, ...] | None = Field(default=None, min_length=1)
    pairs: tuple[tuple[str, str], ...] | None = None

    start: date | None = None
    end: date | None = None
    rolling_days: int | None = Field(default=None, ge=1)
    min_days: int = Field(default=10, ge=2)
    cap: float = Field(default=50.0, gt=1)
    memory: bool = False
    pooling: bool = True  # it applies to `memory` in the factor layout: see `pooled`
    drifting_beta: bool = True  # for forecasts of the factor layout that are not pooled
    time_reversal: bool = False
    pilot: Pilot = "target"

    # method = "paper"
    smooth: bool = True
    solve: Solve = "steps"
    jackknife: bool = True
    # method = "likelihood"
    distribution: Distribution | None = None
    form: Form = "basis"

    @model_validator(mode="before")
    @classmethod
    def _paper_has_no_cap(cls, given: Any) -> Any:
        paper = isinstance(given, Mapping) and given.get("method") == "paper"
        return {"cap": inf, **given} if paper else given

    @field_serializer("cap", when_used="json")
    def _cap_as_json(self, cap: float) -> float | str:
        return "inf" if cap == inf else cap

    @field_serializer("pooling", when_used="json")
    def _pooling_as_json(self, _: bool) -> bool:
        """So that the settings of other runs stay as they were before the key existed."""
        return self.pooled

    @property
    def pooled(self) -> bool:
        return self.pooling and self.memory and self.layout == "factor"

    def has(self, term: str) -> bool:
        if self.terms is not None:
            return term in self.terms
        return TERMS[term].standard and (term != COVARIANCE.name or self.layout != "factor")

    @property
    def kinds(self) -> tuple[Term, ...]:
        """The kinds of feedback that its runs have variables for."""
        return tuple(kinds_among(self.terms or ()).values())

    def for_daily_bars(self) -> Self:
        if self.method == "paper":
            raise InputError(
                'method = "paper" fits curves that suit minutes, and the bars are daily. '
                'Use method = "weighted" or "likelihood".'
            )
        if self.time_reversal:
            raise InputError(
                "time_reversal needs bars within the day, and these are daily. Their lags are "
                "nearly as long as the spans of days that share a level, so the two directions "
                "would be fitted to different days, and give false leads. Remove time_reversal."
            )
        given = "min_days" in self.model_fields_set
        return self if given else self.model_copy(update={"min_days": DAILY_MIN_DAYS})

    def chosen_days(self, days: NDArray[np.datetime64]) -> NDArray[np.bool_]:
        """Which of these sorted days are fitted. Those before them still serve to normalise."""
        days = days.astype("datetime64[D]")
        chosen = days <= np.datetime64(self.end or date.max)
        if self.rolling_days and chosen.any():
            chosen &= days > days[chosen][-1] - np.timedelta64(self.rolling_days, "D")
        return chosen & (days >= np.datetime64(self.start or date.min))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        factor, paper = self.layout == "factor", self.method == "paper"
        members = [asset for sector in self.sectors.values() for asset in sector]
        rules = {
            'layout = "factor" needs factors, such as factors = ["ES"] or ["(market)"].': factor
            and not self.factors,
            'factors apply to layout = "factor" only. Set that layout, or remove them.': (
                not factor and self.factors
            ),
            "a factor is listed twice. Remove one.": len(set(self.factors)) < len(self.factors),
            "an asset is in two sectors. Keep it in one.": len(set(members)) < len(members),
            'pairs apply to layout = "pairs" only. Use assets to choose the universe.': (
                self.layout != "pairs" and self.pairs is not None
            ),
            "a pair needs two different assets.": any(a == b for a, b in self.pairs or ()),
            'method = "paper" fits two series at a time. For the joint layout, several factors or '
            'sectors, use method = "weighted".': paper
            and (self.layout == "joint" or len(self.factors) > 1 or (factor and self.sectors)),
            'terms must include "hawkes", on which the other terms build.': not self.has("hawkes"),
            'smooth, solve and jackknife apply to method = "paper" only. Remove them.': not paper
            and not (self.smooth and self.jackknife and self.solve == "steps"),
            'method = "paper" has no pilot variance to cap by. Remove cap.': paper
            and self.cap < inf,
            'memory = true needs method = "weighted". Set that method, or remove memory.': (
                self.memory and self.method != "weighted"
            ),
            'time_reversal needs a baseline for each day, which method = "paper" does not have. '
            'Use method = "weighted".': paper and self.time_reversal,
            'pilot = "shared" needs layout = "pairs" and method = "weighted". Remove pilot.': (
                self.pilot == "shared" and (self.layout, self.method) != ("pairs", "weighted")
            ),
            'distribution and form apply to method = "likelihood" only. Remove them.': (
                self.method != "likelihood" and (self.distribution or self.form != "basis")
            ),
            "an exponential or power-law form needs at least 3 lags. Raise lags.": (
                self.form != "basis" and self.lags < 3
            ),
            "start is after end. Swap them.": self.start and self.end and self.start > self.end,
        }
        for term in (TERMS[name] for name in self.terms or () if not TERMS[name].standard):
            methods, under = " or ".join(f'"{m}"' for m in term.methods), term.diagonal
            needs = f"method = {methods}" + f' and the term "{under}"' * bool(under)
            met = self.method in term.methods and self.has(under or term.name)
            rules[f'the term "{term.name}" needs {needs}.'] = not met
        for message, broken in rules.items():
            if broken:
                raise ValueError(message)
        return self


# For the keys that a public function names in its signature.
DEFAULT = Model()


def identity(*sections: Section) -> list[dict[str, Any]]:
    """What tells settings apart, so that a new key keeps a history whole unless it moves numbers.

    A key is left out at the value that it had before it existed, or else at its default.
    """
    found, moving = [], set(IN_FIRST_RELEASE) - {"flat", *FOR_FORECASTS}
    for section in sections:
        keys = section.model_dump(mode="json", exclude_defaults=True)
        for key, value in section.model_dump(mode="json", include=moving).items():
            keys.pop(key, None)
            keys |= {} if value == IN_FIRST_RELEASE[key] else {key: value}
        found.append(keys)
    return found


def as_fitted(settings: Mapping[str, Any]) -> tuple[Preparation, Model]:
    """The settings that a result records, with the keys that its release did not have yet."""

    def keys(section: type[Section], name: str) -> dict[str, Any]:
        before = {k: v for k, v in IN_FIRST_RELEASE.items() if k in section.model_fields}
        return before | settings.get(name, {})

    return Preparation(**keys(Preparation, "prepare")), Model(**keys(Model, "model"))
