"""The returns on which forecasts are scored, and what the rivals are given."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts import rivals
from mqdist.model.forecasts.horizons import Span
from mqdist.preparation.pipeline import Pipeline
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

FULL_MODEL, LEAST_DAYS = "mqdist", 5
LEAST_DAILY_BARS = 100  # to which a rival is fitted


def split(replay: Replay) -> tuple[Array, Array]:
    """The days of the fit, and those after it."""
    days, about = replay.data["day"].values, replay.fitted.kernels.attrs
    first, last = (np.array(about[key]).astype(days.dtype) for key in ("first_day", "last_day"))
    training, later = (first <= days) & (days <= last), days > last
    if min(training.sum(), later.sum()) < LEAST_DAYS:
        raise InputError(
            f"The kernels end on {about['last_day']}, and the data have {training.sum()} "
            f"days up to then and {later.sum()} after. Split with {LEAST_DAYS} on each side."
        )
    return training, later


def least_fitted(minutes: int) -> int:
    return LEAST_DAILY_BARS if minutes == 1 else LEAST_DAYS


def warn_unscored(replay: Replay, assets: Sequence[str]) -> None:
    if assets:
        warnings.warn(
            f"Not scored, for lack of {least_fitted(replay.minutes)} usable days up to "
            f"{replay.fitted.kernels.attrs['last_day']} or {LEAST_DAYS} after: "
            f"{', '.join(assets)}. Include more days.",
            stacklevel=4,
        )


class Observed(NamedTuple):
    """One asset's raw series, and the smooth seasonality of its rivals. Each is (day, minute)."""

    settled: Array  # the returns that are scored: long gaps and flat stretches are left out
    r: Array  # as they were known at the time
    variance: Array  # over its own seasonality
    unit: Array

    @classmethod
    def of(cls, replay: Replay, assets: Sequence[str]) -> list["Observed"]:
        if not replay.from_bars:
            found = replay.read(assets, slice(None), {"r", "variance"} & set(replay.data))
            r = found["r"].astype(float)
            return list(map(cls, r, r, found.get("variance", r**2), np.ones(r.shape)))
        variance = "range" if replay.has_ranges else "squared"
        seasonality = "none" if replay.schedule.daily else "smooth"
        settings = replay.settings.model_copy(
            update={"seasonality": seasonality, "variance": variance}
        )
        no_factors = np.empty((len(assets), 0), int)
        pipeline = Pipeline(settings, no_factors, replay.minutes, replay.bar_minutes)
        prices = replay.read(assets, slice(None), pipeline.fields)
        expected = pipeline.expected(pipeline.start(), pipeline.returns(prices, replay.trading))
        # Thin days are scored too: leaving them out would choose the busy days by hindsight.
        every_day = replace(pipeline, settings=settings.model_copy(update={"min_coverage": 0}))
        settled = every_day.returns(prices, replay.trading)
        live = pipeline.returns(prices, replay.trading, live=True)
        x, observed = pipeline.normalise(live, expected)
        scored = np.where(np.isfinite(live.r), settled.r, np.nan)
        series = scored, live.r, x**2 if observed is None else observed, expected[0]
        return list(map(cls, *(values.astype(float) for values in series)))

    def can_be_scored(self, training: Array, later: Array, forecast: Array | float = 0.0) -> bool:
        usable = np.isfinite(self.settled + self.unit + forecast).any(1)
        fitted = (usable & training).sum() >= least_fitted(self.r.shape[1])
        return fitted and (usable & later).sum() >= LEAST_DAYS

    def forecasts(
        self, models: Collection[rivals.Rival], training: Array, spans: Sequence[Span]
    ) -> list[dict[int, Array]]:
        """Each rival's forecasts by horizon, in raw units."""
        x = self.r / np.sqrt(self.unit)
        known = np.isfinite(x + self.variance)
        fitted = (np.isfinite(self.settled) & training[:, None])[known]
        level, observed = (np.mean(v[known][fitted]) for v in (x**2, self.variance))
        units = {int(span.horizon): level * span.outcome(self.unit) for span in spans}
        before = np.where(training[:, None], self.settled**2, np.nan)
        squares = {int(span.horizon): span.outcome(before) for span in spans}
        outcomes = {n: (squares[n] / unit)[known] for n, unit in units.items()}
        series = x[known] / np.sqrt(level), self.variance[known] / observed
        history = rivals.History(*series, fitted, outcomes, known, spans[0].daily)
        found = [{n: np.full(known.shape, np.nan) for n in units} for _ in models]
        for rival, forecasts in zip(models, found, strict=True):
            for n, path in rival(history).items():
                forecasts[n][known] = units[n][known] * path
        return found
