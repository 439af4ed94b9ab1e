"""Out-of-sample forecasts of raw returns, against simpler models."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.jobs.fitting import fit
from mqdist.model.forecasts import rivals
from mqdist.model.forecasts.forecaster import Target
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.scores import daily_losses, diebold_mariano
from mqdist.preparation.pipeline import Pipeline
from mqdist.results.equations import Fitted
from mqdist.results.forecasting import Request, Stream, chosen_assets
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.variables import DIMS

FULL_MODEL, LEAST_DAYS = "mqdist", 5
HORIZONS, TAIL = (1, 5, 30), 0.01
SCORES = ("qlike", "excess", "se", "p")
CHECKS = ("ratio_first_hour", "ratio_later", "below_1pct", "above_99pct")
REFITTED = {"method", "lags", "terms", "basis", "min_days", "cap"}
REFITTED |= {"smooth", "solve", "jackknife", "distribution", "form"}

Forecasts = Mapping[int, Array]  # by horizon, as (day, minute)


def evaluate(
    kernels: xr.Dataset, data: xr.Dataset, *, assets: Sequence[str] | None = None
) -> pd.DataFrame:
    """Score the forecasts of raw returns on the days of `data` after the kernels' last day.

    The rivals are fitted on the kernels' own days, on the smooth seasonality: an EWMA, the range
    HAR, and GJR-GARCH if `arch` is installed. The model is also scored without its cross terms,
    and without its memory if it has one.

    Parameters
    ----------
    kernels : xarray.Dataset
        A run that ends at least five days before the data do, or a result of `fit`.
    data : xarray.Dataset
        Bars for a run, or series for a result of `fit`. They must include the days of the fit.
    assets : list of str, optional
        By default, every fitted asset that the data have.

    Returns
    -------
    pandas.DataFrame
        A row for each `asset` and `model`. `qlike` is the mean of log h + r²/h over every minute
        of the later `days`. `excess` is how much worse a rival does than "mqdist", and `se` and
        `p` are those of a Diebold-Mariano test on its daily sums. The same four follow with `_5`
        and `_30`, for the sum of r² over that many bars. `ratio_first_hour` and `ratio_later`
        are means of r²/h. `below_1pct` and `above_99pct` are the shares of returns beyond the
        model's quantiles.

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=60, minutes=60, seed=0)
    >>> kernels = mqdist.fit(series.isel(day=slice(40)), lags=2)
    >>> scores = mqdist.evaluate(kernels, series).set_index("model")
    >>> bool(scores.loc["EWMA", "excess"] > 0)
    True
    """
    replay = Replay(Fitted(kernels), data, "evaluate")
    training, later = split(replay)
    rows, unscored = [], []
    for asset in chosen_assets(replay, assets):
        found = _rows(replay, asset, training, later)
        rows += found
        unscored += [] if found else [asset]
    if unscored:
        warnings.warn(
            f"Not scored, for lack of {LEAST_DAYS} usable days on each side of "
            f"{kernels.attrs['last_day']}: {', '.join(unscored)}. Include more days.",
            stacklevel=2,
        )
    scores = [_column(name, horizon) for horizon in HORIZONS for name in SCORES]
    return pd.DataFrame(rows, columns=["asset", "model", "days", *scores, *CHECKS])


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


class Observed(NamedTuple):
    """One asset's raw series, and the smooth seasonality of its rivals. Each is (day, minute)."""

    settled: Array  # the returns that are scored: long gaps and flat stretches are left out
    r: Array  # as they were known at the time
    variance: Array  # over its own seasonality
    unit: Array

    @classmethod
    def of(cls, replay: Replay, asset: str) -> "Observed":
        if not replay.from_bars:
            found = replay.read([asset], slice(None), {"r", "variance"} & set(replay.data))
            r = found["r"][0].astype(float)
            return cls(r, r, found.get("variance", r[None] ** 2)[0], np.ones(r.shape))
        variance = "range" if replay.has_ranges else "squared"
        settings = replay.settings.model_copy(
            update={"seasonality": "smooth", "variance": variance}
        )
        pipeline = Pipeline(settings, np.empty((1, 0), int), replay.minutes, replay.bar_minutes)
        prices = replay.read([asset], slice(None), pipeline.fields)
        expected = pipeline.expected(pipeline.start(), pipeline.returns(prices, replay.trading))
        # Thin days are scored too: leaving them out would choose the busy days by hindsight.
        every_day = replace(pipeline, settings=settings.model_copy(update={"min_coverage": 0}))
        settled = every_day.returns(prices, replay.trading)
        live = pipeline.returns(prices, replay.trading, live=True)
        x, observed = pipeline.normalise(live, expected)
        scored = np.where(np.isfinite(live.r), settled.r, np.nan)
        series = scored, live.r, x**2 if observed is None else observed, expected[0]
        return cls(*(values[0].astype(float) for values in series))

    def forecasts(
        self, rival: rivals.Rival, training: Array, spans: Sequence[Span]
    ) -> dict[int, Array]:
        """A rival's forecasts in raw units."""
        x = self.r / np.sqrt(self.unit)
        known = np.isfinite(x + self.variance)
        fitted = (np.isfinite(self.settled) & training[:, None])[known]
        level, observed = (np.mean(v[known][fitted]) for v in (x**2, self.variance))
        units = {int(span.horizon): level * span.outcome(self.unit) for span in spans}
        squares = {int(span.horizon): span.outcome(self.settled**2) for span in spans}
        outcomes = {n: (squares[n] / unit)[known] for n, unit in units.items()}
        series = x[known] / np.sqrt(level), self.variance[known] / observed
        for n, path in rival(rivals.History(*series, fitted, outcomes, known)).items():
            units[n][known] *= path
            units[n][~known] = np.nan
        return units


def _rows(replay: Replay, asset: str, training: Array, later: Array) -> list[dict[str, object]]:
    spans = [Span(n, replay.minutes) for n in HORIZONS if n <= replay.minutes]
    requests = [Request.of(replay, horizon=span.horizon) for span in spans]
    tails = requests[0]._replace(levels=np.array([TAIL, 1 - TAIL]))
    first, (low, high) = _run(Stream(replay, [asset], tails))
    observed = Observed.of(replay, asset)
    usable = np.isfinite(observed.settled + observed.unit + first).any(1)
    if min((usable & training).sum(), (usable & later).sum()) < LEAST_DAYS:
        return []

    models = {FULL_MODEL: {1: first} | _ours(replay, asset, requests[1:])}
    if replay.fitted.sources(asset):
        alone = _alone(replay, asset, requests[0], training & usable)
        models["no cross terms"] = _ours(replay, asset, requests, alone) if alone else {}
    if replay.fitted.memory:
        short = Replay(Fitted(replay.fitted.kernels, memory=False), replay.data, "evaluate")
        models["no memory"] = _ours(
            short, asset, [Request.of(short, None, s.horizon) for s in spans]
        )
    others = {"EWMA": rivals.ewma, "GJR-GARCH": rivals.gjr_garch, "range HAR": rivals.range_har}
    for name, rival in others.items():
        if name != "GJR-GARCH" or find_spec("arch"):
            models[name] = observed.forecasts(rival, training, spans)

    r = np.where(later[:, None] & np.isfinite(first + observed.unit), observed.settled, np.nan)
    rows = score(models, r, spans, max(60 // replay.bar_minutes, 1))
    known = np.isfinite(r)
    rows[0] |= {"below_1pct": (r < low)[known].mean(), "above_99pct": (r > high)[known].mean()}
    return [{"asset": asset} | row for row in rows]


def score(
    models: Mapping[str, Forecasts], r: Array, spans: Sequence[Span], hour: int
) -> list[dict[str, object]]:
    """A row for each model, against the first. `r` is NaN at the minutes that are not scored."""
    days = int(np.isfinite(r).any(1).sum())
    rows: dict[str, dict[str, object]] = {name: {"model": name, "days": days} for name in models}
    for span in spans:
        n, outcome = int(span.horizon), span.outcome(r**2)
        if (scored := np.isfinite(outcome)).any(1).sum() < LEAST_DAYS:
            continue
        losses = [(m, daily_losses(h[n], outcome, scored)) for m, h in models.items() if h]
        for name, daily in losses:
            found = {"qlike": daily.sum() / scored.sum()}
            if name != losses[0][0]:
                found |= diebold_mariano(daily - losses[0][1], scored.sum())._asdict()
            rows[name] |= {_column(key, n): value for key, value in found.items()}
    for name, forecasts in models.items():
        for check, minutes in zip(CHECKS, (np.s_[:hour], np.s_[hour:]), strict=False):
            if forecasts and (known := np.isfinite(r[:, minutes])).any():
                rows[name][check] = (r**2 / forecasts[1])[:, minutes][known].mean()
    return list(rows.values())


def _column(name: str, horizon: int) -> str:
    return name if horizon == 1 else f"{name}_{horizon}"


def _run(stream: Stream) -> tuple[Array, Array]:
    blocks = [(parts.sum(0)[0], tails[:, 0]) for _, parts, tails in stream.run(stream.replay.days)]
    variance, quantiles = (np.concatenate(each, -2) for each in zip(*blocks, strict=True))
    return variance, quantiles


def _ours(
    replay: Replay, asset: str, requests: Sequence[Request], target: Target | None = None
) -> dict[int, Array]:
    given = {} if target is None else {asset: target}
    return {int(r.span.horizon): _run(Stream(replay, [asset], r, given))[0] for r in requests}


def _alone(replay: Replay, asset: str, request: Request, training: Array) -> Target | None:
    """The asset's equation on its own past. A memory fit has it; another is fitted again."""
    if replay.fitted.memory:
        target = request.target(replay, asset)
        return target._replace(system=[target.fallbacks[-1]])
    series = replay.needed([asset])
    blocks = replay.blocks(series, replay.frozen(series), replay.days)
    own = np.concatenate([np.array(found.inputs[:2])[:, :1] for _, found in blocks], 2)
    own = own[:, :, training]
    prepared = xr.Dataset({"r": (DIMS, own[0]), "variance": (DIMS, own[1])}, {"asset": [asset]})
    alone = Fitted(fit(prepared, **replay.fitted.model.model_dump(include=REFITTED)))
    if not alone.targets:
        return None
    return alone.target(asset, None, replay.minutes, guard=request.guard, closed=False)
