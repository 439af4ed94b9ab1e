"""Out-of-sample covariances of raw returns, against a constant correlation and DCC."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mqdist.jobs.observed import FULL_MODEL, Observed, split, warn_unscored
from mqdist.model.forecasts.correlations.long_run import LongRun
from mqdist.model.forecasts.correlations.mixture import CAP, LONG_RUN_CAP
from mqdist.model.forecasts.garch import DCC, gaussian_loss
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.rivals import gjr_garch
from mqdist.model.forecasts.scores import diebold_mariano
from mqdist.results.joint import Joint, joint_assets
from mqdist.results.replay import Replay
from mqdist.results.stream import Request
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress

MOST_ASSETS = 200  # scoring n assets takes n³ for each bar


def covariance_scores(
    replay: Replay, assets: Sequence[str] | None, progress: Progress
) -> pd.DataFrame:
    (training, later), names = split(replay), joint_assets(replay, assets)
    if len(names) > MOST_ASSETS:
        raise InputError(
            f"Covariances are scored for up to {MOST_ASSETS} assets, and there are {len(names)}. "
            "Choose some with assets."
        )
    kept, series = [], []
    for done, name in enumerate(names, 1):
        (observed,) = Observed.of(replay, [name])
        if observed.can_be_scored(training, later):
            garch = observed.forecasts([gjr_garch], training, [Span(1, replay.minutes)])[0][1]
            kept.append(name)
            series.append([observed.r, observed.settled, garch])
        progress("GJR-GARCH", done, len(names))
    warn_unscored(replay, [name for name in names if name not in kept])
    if len(kept) < 2:
        raise InputError("Covariances need two assets that can be scored. Include more.")
    r, settled, garch = np.moveaxis(np.array(series), 0, -1)  # each is (day, minute, asset)
    outcome = np.where(later[:, None, None] & np.isfinite(garch), settled, np.nan)

    ours, found = np.empty(r.shape), np.zeros((2, *r.shape[:2]))
    joint = Joint(replay, kept, Request.of(replay))
    for day, minutes, stretch, variance in joint.stretches(replay.days, progress):
        ours[day, minutes], now = variance, outcome[day, minutes]
        if later[day]:
            now[np.isnan(variance)] = np.nan
            matrices, known = stretch.covariance(joint.rows, variance), np.isfinite(now)
            found[0, day, minutes] = gaussian_loss(matrices, now)
            found[1, day, minutes] = matrices.sum((1, 2), where=known[:, None] & known[..., None])
    scored = np.asarray(np.isfinite(outcome).any(2))
    models = {FULL_MODEL: found[:, scored]}
    rivals = {
        "constant correlation": (ours, False),
        "GJR-GARCH, constant correlation": (garch, False),
        "GJR-GARCH, DCC": (garch, True),
    }
    for name, (h, moving) in rivals.items():
        models[name] = _rival(r / np.sqrt(h), h, outcome, training, moving)
    return _table(models, outcome[scored], scored.nonzero()[0])


def _rival(z: Array, h: Array, outcome: Array, training: Array, moving: bool) -> Array:
    """The loss, and the variance of the sum of the returns, at each minute that has an outcome.

    The rival gets our own caps on its shocks, and our own estimate of the long-run matrix.
    """
    scored = np.asarray(np.isfinite(outcome).any(2))
    traded = np.isfinite(z).any(2) | scored
    fitted = z[traded & training[:, None]].clip(-LONG_RUN_CAP, LONG_RUN_CAP)
    model = DCC(LongRun.of(*LongRun.sums(fitted)).matrix, 0.0, 0.0)
    if moving:
        model = DCC.fit(fitted.clip(-CAP, CAP), model.target)
    spread = np.where(np.isfinite(outcome), np.sqrt(h), np.nan)
    shocks, outcomes = z[traded].clip(-CAP, CAP), (outcome / spread)[traded]
    loss, variance = model.scores(shocks, outcomes, scored[traded], np.nan_to_num(spread[traded]))
    return np.array([loss + 2 * np.nansum(np.log(spread[scored]), 1), variance])


def _table(models: dict[str, Array], outcome: Array, day: Array) -> pd.DataFrame:
    """`outcome` is (minute, asset), and `day` (minute,) says to which day each belongs."""
    count, day = np.isfinite(outcome).sum(), np.unique(day, return_inverse=True)[1]
    rows = []
    for name, (loss, variance) in models.items():
        row = {"model": name, "assets": outcome.shape[1], "days": day.max() + 1}
        row["score"] = loss.sum() / count
        if name != FULL_MODEL:
            daily = np.bincount(day, loss - models[FULL_MODEL][0])
            row |= diebold_mariano(daily, count)._asdict()
        rows.append(row | {"ratio_equal_weights": np.mean(np.nansum(outcome, 1) ** 2 / variance)})
    columns = ["model", "assets", "days", "score", "excess", "se", "p", "ratio_equal_weights"]
    return pd.DataFrame(rows, columns=columns)
