"""Out-of-sample forecasts against simpler models, on the same prepared returns."""

import json
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special

from mqdist.jobs.fitting import fit
from mqdist.model.forecast import variance_parts
from mqdist.model.windows import whole_windows
from mqdist.results.effects import as_grid
from mqdist.results.equations import equation_of, fitted_targets
from mqdist.results.forecasting import Replay, Replayed
from mqdist.results.labels import as_names
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.variables import DIMS

FULL_MODEL = "mqdist"
LEAST_DAYS, NEWEY_WEST_LAGS = 5, 5


def evaluate(
    kernels: xr.Dataset, data: xr.Dataset, *, assets: Sequence[str] | None = None
) -> pd.DataFrame:
    """Score one-minute-ahead forecasts on the days of `data` after the kernels' last day.

    The rivals are fitted on the kernels' own days: an EWMA, GJR-GARCH if `arch` is installed,
    and this model without its cross terms. `qlike` is the mean of log h + r²/h over minutes with
    a whole window of lags. `excess` is how much worse a rival does, and `se` and `p` are those of
    a Diebold-Mariano test on its daily sums.
    """
    kernels = as_grid(kernels)
    replay = Replay(kernels, data, live=False)
    days = replay.data["day"].values
    first, last = (
        np.array(kernels.attrs[key]).astype(days.dtype) for key in ("first_day", "last_day")
    )
    training, later = (first <= days) & (days <= last), days > last
    if min(training.sum(), later.sum()) < LEAST_DAYS:
        raise InputError(
            f"The kernels end on {kernels.attrs['last_day']}, and the data have {training.sum()} "
            f"days up to then and {later.sum()} after. Split with {LEAST_DAYS} on each side."
        )
    rows = []
    for asset in fitted_targets(kernels) if assets is None else as_names(assets):
        members, equation = equation_of(kernels, asset)
        returns, own = np.array([replay.of(name).r for name in members]), replay.of(asset)
        scored = whole_windows(np.isfinite(returns).all(0), kernels.sizes["lag"]) & later[:, None]
        if scored.any(1).sum() < LEAST_DAYS:
            continue
        forecasts = {FULL_MODEL: variance_parts(equation, returns).sum(0)}
        if len(members) > 1:
            forecasts["no cross terms"] = _alone(kernels, own, training)
        forecasts |= _recursive(own.r, training)
        losses = {
            name: np.where(scored, np.log(h) + own.r**2 / h, 0).sum(1)[scored.any(1)]
            for name, h in forecasts.items()
        }
        for name, daily in losses.items():
            test = (
                _difference(daily - losses[FULL_MODEL], scored.sum()) if name != FULL_MODEL else {}
            )
            about = {"asset": asset, "model": name, "days": len(daily)}
            rows.append(about | {"qlike": daily.sum() / scored.sum()} | test)
    return pd.DataFrame(rows, columns=["asset", "model", "days", "qlike", "excess", "se", "p"])


def _alone(kernels: xr.Dataset, own: Replayed, training: Array) -> Array:
    model = json.loads(kernels.attrs["settings"])["model"]
    kept = (
        "method",
        "lags",
        "terms",
        "basis",
        "min_days",
        "smooth",
        "solve",
        "distribution",
        "form",
    )
    series = xr.Dataset(
        {name: (DIMS, getattr(own, name)[None, training]) for name in ("r", "variance")}
    )
    alone = as_grid(fit(series, **{key: model[key] for key in kept}))
    if not fitted_targets(alone):
        return np.full(own.r.shape, np.nan)
    return variance_parts(equation_of(alone, "0").equation, own.r[None]).sum(0)


def _recursive(r: Array, training: Array) -> dict[str, Array]:
    """Models that carry their state through nights and gaps, as they are usually run."""
    known = np.isfinite(r)
    x, fitted = r[known].astype(float), np.broadcast_to(training[:, None], r.shape)[known]
    unit = np.mean(x[fitted] ** 2)
    x = x / np.sqrt(unit)

    def ewma(decay: float) -> Array:
        smooth = signal.lfilter([0, 1 - decay], [1, -decay], x**2, zi=[1.0])[0]
        return np.maximum(smooth, 1e-6)

    candidates = (ewma(1 - 1 / span) for span in np.geomspace(5, 1000, 16))
    paths = {"EWMA": min(candidates, key=lambda h: np.mean((np.log(h) + x**2 / h)[fitted]))}
    if find_spec("arch"):
        from arch import arch_model

        parameters = arch_model(x[fitted], mean="zero", o=1, rescale=False).fit(disp="off").params
        fixed = arch_model(x, mean="zero", o=1, rescale=False).fix(parameters)
        paths["GJR-GARCH"] = np.asarray(fixed.conditional_volatility) ** 2
    forecasts = {name: np.full(r.shape, np.nan) for name in paths}
    for name, path in paths.items():
        forecasts[name][known] = unit * path
    return forecasts


def _difference(daily: Array, minutes: int) -> dict[str, float]:
    centred = daily - daily.mean()
    variance = centred @ centred + 2 * sum(
        (1 - lag / (NEWEY_WEST_LAGS + 1)) * centred[lag:] @ centred[:-lag]
        for lag in range(1, NEWEY_WEST_LAGS + 1)
    )
    excess, se = daily.sum() / minutes, np.sqrt(variance) / minutes
    return {"excess": excess, "se": se, "p": 2 * special.stdtr(len(daily) - 1, -abs(excess / se))}
