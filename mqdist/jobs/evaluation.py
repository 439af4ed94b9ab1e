"""Out-of-sample forecasts of raw returns, against simpler models."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.jobs.covariance_scores import covariance_scores
from mqdist.jobs.fitting import fit
from mqdist.jobs.observed import FULL_MODEL, LEAST_DAYS, Observed, split, warn_unscored
from mqdist.model.forecasts import rivals
from mqdist.model.forecasts.forecaster import Target
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.scores import daily_losses, diebold_mariano
from mqdist.results.equations import Fitted
from mqdist.results.groups import in_groups
from mqdist.results.replay import Replay
from mqdist.results.stream import Request, Stream, chosen_assets
from mqdist.schema.arrays import Array
from mqdist.schema.progress import Progress, shown_progress
from mqdist.schema.variables import DIMS

HORIZONS, DAILY_HORIZONS, TAIL = (1, 5, 30), (1, 5, 20), 0.01
SCORES = ("qlike", "excess", "se", "p")
REFITTED = {"method", "lags", "terms", "basis", "min_days", "cap"}
REFITTED |= {"smooth", "solve", "jackknife", "distribution", "form"}
RIVALS = {"EWMA": rivals.ewma, "GJR-GARCH": rivals.gjr_garch, "range HAR": rivals.range_har}

Forecasts = Mapping[int, Array]  # by horizon, as (day, minute)
Row = dict[str, object]


def evaluate(
    kernels: xr.Dataset,
    data: xr.Dataset,
    *,
    assets: Sequence[str] | None = None,
    covariance: bool = False,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Score the forecasts of raw returns on the days of `data` after the kernels' last day.

    The rivals are fitted on the kernels' own days, on the smooth seasonality: an EWMA, the range
    HAR and GJR-GARCH. The model is also scored without its cross terms, and without its memory
    if it has one.

    Parameters
    ----------
    kernels : xarray.Dataset
        A run that ends at least five days before the data do, or a result of `fit`.
    data : xarray.Dataset
        Bars for a run, or series for a result of `fit`. They must include the days of the fit.
    assets : list of str, optional
        By default, every fitted asset that the data have.
    covariance : bool
        Score the assets' covariance matrix instead, against a constant correlation and DCC(1,1).
    client : distributed.Client, optional
        Where groups of assets are scored. By default, in threads of this process.
    progress : bool
        Whether to draw a progress bar, on a terminal or in a notebook.

    Returns
    -------
    pandas.DataFrame
        A row for each `asset` and `model`. `qlike` is the mean of log h + r²/h over every minute
        of the later `days`. `excess` is how much worse a rival does than "mqdist", and `se` and
        `p` are those of a Diebold-Mariano test on its daily sums. The same four follow with `_5`
        and `_30`, for the sum of r² over that many bars. `ratio_first_hour` and `ratio_later`
        are means of r²/h. `below_1pct` and `above_99pct` are the shares of returns beyond the
        model's quantiles. Daily bars have `_20` in place of `_30`, and one `ratio`.

        With `covariance`, a row for each `model`. `score` is the mean of (log det H + rᵀH⁻¹r) / n
        for the next bar, with `excess`, `se` and `p` as above. `ratio_equal_weights` is the mean
        r²/h of an equal-weighted book.

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=60, minutes=60, seed=0)
    >>> kernels = mqdist.fit(series.isel(day=slice(40)), lags=2)
    >>> scores = mqdist.evaluate(kernels, series).set_index("model")
    >>> bool(scores.loc["EWMA", "excess"] > 0)
    True
    """
    replay = Replay(Fitted(kernels), data, "evaluate")
    with shown_progress(progress, transient=True) as report:
        if covariance:
            return covariance_scores(replay, assets, report)
        return _variance_scores(replay, chosen_assets(replay, assets), client, report)


def _variance_scores(
    replay: Replay, assets: Sequence[str], client: Any, progress: Progress
) -> pd.DataFrame:
    daily = replay.minutes == 1
    horizons = DAILY_HORIZONS if daily else HORIZONS
    also = tuple(Span(n, replay.minutes) for n in horizons[1:] if daily or n <= replay.minutes)
    request, rows = Request.of(replay)._replace(also=also), []
    task = partial(_rows, request, *split(replay))
    for _, found in in_groups(task, replay, assets, request, client, progress):
        rows += found
    scored = {row["asset"] for row in rows}
    warn_unscored(replay, [asset for asset in assets if asset not in scored])
    scores = [_column(name, horizon) for horizon in horizons for name in SCORES]
    checks = [*ratio_minutes(replay.minutes, 1), "below_1pct", "above_99pct"]
    return pd.DataFrame(rows, columns=["asset", "model", "days", *scores, *checks])


def _rows(
    request: Request, training: Array, later: Array, replay: Replay, assets: Sequence[str]
) -> list[Row]:
    """The scores of a group of assets."""
    stream = Stream(replay, assets, request._replace(levels=np.array([TAIL, 1 - TAIL])))
    full, (low, high) = _run(stream)
    simpler, rows = _simpler(stream, request, training, later), []
    hour = max(60 // replay.bar_minutes, 1)
    for n, (asset, observed) in enumerate(zip(assets, Observed.of(replay, assets), strict=True)):
        if not observed.can_be_scored(training, later, full[0, n]):
            continue
        models = {FULL_MODEL: _by_horizon(request, full[:, n, later])}
        models |= {name: found[asset] for name, found in simpler.items() if asset in found}
        others = observed.forecasts(RIVALS.values(), training, request.spans)
        for name, forecasts in zip(RIVALS, others, strict=True):
            models[name] = {horizon: h[later] for horizon, h in forecasts.items()}
        r = np.where(np.isfinite(full[0, n] + observed.unit), observed.settled, np.nan)[later]
        found, known = score(models, r, request.spans, hour), np.isfinite(r)
        found[0]["below_1pct"] = (r < low[n, later])[known].mean()
        found[0]["above_99pct"] = (r > high[n, later])[known].mean()
        rows += [{"asset": asset} | row for row in found]
    return rows


def _simpler(
    whole: Stream, request: Request, training: Array, later: Array
) -> dict[str, dict[str, Forecasts]]:
    """The later forecasts of our own simpler models, for each asset to which they apply."""

    def forecasts(stream: Stream) -> dict[str, Forecasts]:
        variances = _run(stream)[0][:, :, later].swapaxes(0, 1)
        return {a: _by_horizon(request, h) for a, h in zip(stream.assets, variances, strict=True)}

    replay, alone = whole.replay, _alone(whole, request, training)
    given = {name: target for name, target in alone.items() if target}
    found: dict[str, dict[str, Forecasts]] = {"no cross terms": {name: {} for name in alone}}
    if assets := [name for name in whole.assets if name in given]:
        found["no cross terms"] |= forecasts(Stream(replay, assets, request, given))
    if replay.fitted.memory:
        short = replay.without_memory
        request = Request.of(short)._replace(also=request.also)
        if assets := [name for name in whole.assets if name in short.fitted.targets]:
            found["no memory"] = forecasts(Stream(short, assets, request))
    return found


def _by_horizon(request: Request, variances: Array) -> Forecasts:
    return {int(span.horizon): h for span, h in zip(request.spans, variances, strict=True)}


def ratio_minutes(minutes: int, hour: int) -> dict[str, slice]:
    """The columns that give a mean r²/h, and the minutes of the day that each is for."""
    if minutes == 1:
        return {"ratio": slice(None)}
    return {"ratio_first_hour": slice(hour), "ratio_later": slice(hour, None)}


def score(models: Mapping[str, Forecasts], r: Array, spans: Sequence[Span], hour: int) -> list[Row]:
    """A row for each model, against the first. `r` is NaN at the minutes that are not scored."""
    days = int(np.isfinite(r).any(1).sum())
    rows: dict[str, Row] = {name: {"model": name, "days": days} for name in models}
    for span in spans:
        n, outcome = int(span.horizon), span.outcome(r**2)
        if (scored := np.isfinite(outcome)).any(1).sum() < LEAST_DAYS:
            continue
        losses = [(m, daily_losses(h[n], outcome, scored)) for m, h in models.items() if h]
        for name, daily in losses:
            found = {"qlike": daily.sum() / scored.sum()}
            if name != losses[0][0]:
                overlap = n if span.daily else 1
                found |= diebold_mariano(daily - losses[0][1], scored.sum(), overlap)._asdict()
            rows[name] |= {_column(key, n): value for key, value in found.items()}
    for name, forecasts in models.items():
        for check, minutes in ratio_minutes(r.shape[1], hour).items():
            if forecasts and (known := np.isfinite(r[:, minutes])).any():
                rows[name][check] = (r**2 / forecasts[1])[:, minutes][known].mean()
    return list(rows.values())


def _column(name: str, horizon: int) -> str:
    return name if horizon == 1 else f"{name}_{horizon}"


def _run(stream: Stream) -> tuple[Array, Array]:
    """The variances (span, asset, day, minute), and the quantiles (level, asset, day, minute)."""
    blocks = [(block.variance, block.quantiles) for block in stream.run(stream.replay.days)]
    variance, quantiles = (np.concatenate(each, -2) for each in zip(*blocks, strict=True))
    return variance, quantiles


def _alone(stream: Stream, request: Request, training: Array) -> dict[str, Target | None]:
    """The equation on its own past of each target that has sources. None if it cannot be fitted.

    A memory fit has it already, and another is fitted again.
    """
    replay, fitted = stream.replay, stream.replay.fitted
    targets = {name: target for name, target in stream.targets.items() if fitted.sources(name)}
    if fitted.memory or not targets:
        return {name: t._replace(system=[t.fallbacks[-1]]) for name, t in targets.items()}
    series = replay.needed(targets)
    blocks = replay.blocks(series, replay.frozen(series), replay.days)
    own = np.concatenate([np.array(found.inputs[:2])[:, : len(targets)] for _, found in blocks], 2)
    r, variance = own[:, :, training]
    prepared = xr.Dataset({"r": (DIMS, r), "variance": (DIMS, variance)}, {"asset": list(targets)})
    alone = Fitted(fit(prepared, pairs=(), **fitted.model.model_dump(include=REFITTED)))
    target = partial(alone.target, partner=None, minutes=replay.minutes, guard=request.guard)
    return {name: target(name, closed=False) if name in alone.targets else None for name in targets}
