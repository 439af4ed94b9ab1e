"""`mqdist evaluate`: fit up to a date, and score the forecasts after it."""

from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from mqdist.cli.jobs import job_of
from mqdist.cli.terminal import log
from mqdist.execution.cluster import chosen_scheduler, connected
from mqdist.execution.pools import Threads
from mqdist.jobs.evaluation import evaluate
from mqdist.jobs.observed import FULL_MODEL
from mqdist.results.bars import open_bars
from mqdist.results.opening import open_run
from mqdist.schema.errors import InputError
from mqdist.schema.settings import MARKET
from mqdist.schema.table import Table
from mqdist.store.bars import BarStore
from mqdist.store.runs import Runs

FEW_ASSETS = 20  # their covariances take no longer to score than their variances


def run(args: Namespace) -> int:
    with job_of(args) as job:
        days, window = BarStore.open(job.store).days, job.catalog.prepare.window
        default = days[min((window + 3 * len(days)) // 4, len(days) - 1)].item()
        if args.split and np.datetime64(args.split) >= days[-1]:
            raise InputError(f"The bars end on {days[-1]}. Choose an earlier --split.")
        (fitted,) = job.backfill([args.split or default])
    bars = open_bars(job.store.url, storage_options=job.store.options)
    kernels = open_run(Runs.open(job.store), fitted)
    scheduler = chosen_scheduler(None, args.scheduler, args.workers)
    if scheduler or (args.workers or 1) > 1:
        pool: Any = connected(None, scheduler, args.workers, processes=True)
    else:
        pool = Threads(1) if args.workers else nullcontext()
    with pool as client:
        scores = evaluate(kernels, bars, assets=args.assets, client=client)
    _print_variances(scores, str(fitted.as_of))
    assets = [name for name in scores["asset"].unique() if name != MARKET]
    if args.covariance or (args.covariance is None and 2 <= len(assets) <= FEW_ASSETS):
        _print_covariances(evaluate(kernels, bars, assets=assets, covariance=True))
    elif args.covariance is None and len(assets) > FEW_ASSETS:
        log.info("To score the covariances of so many assets too, add --covariance.")
    return 0


def _print_covariances(scores: pd.DataFrame) -> None:
    Table(
        f"Mean (log det H + rᵀH⁻¹r) / n of the covariances of {scores['assets'][0]} assets",
        ["model", "score", "worse by", "p", "r²/h of equal weights"],
        (
            [
                s.model,
                _shown(s.score),
                _shown(s.excess, s.se),
                _shown(s.p, form=".2g"),
                _shown(s.ratio_equal_weights, form=".2f"),
            ]
            for s in scores.itertuples()
        ),
        labels=1,
    ).print()


def _print_variances(scores: pd.DataFrame, as_of: str) -> None:
    Table(
        f"Mean log h + r²/h of raw returns after {as_of}; lower is better",
        ["asset", "model", "days", "QLIKE", "worse by", "p"],
        (
            [
                s.asset,
                s.model,
                s.days,
                _shown(s.qlike),
                _shown(s.excess, s.se),
                _shown(s.p, form=".2g"),
            ]
            for s in scores.itertuples()
        ),
        labels=2,
    ).print()
    ours, daily = scores["model"] == FULL_MODEL, "ratio" in scores
    longer = [name.removeprefix("excess_") for name in scores if name.startswith("excess_")]
    Table(
        "How much worse each rival is over longer horizons",
        ["asset", "model", *(f"{n} {'days' if daily else 'bars'}" for n in longer)],
        (
            [s["asset"], s["model"], *(_shown(s[f"excess_{n}"], s[f"se_{n}"]) for n in longer)]
            for _, s in scores[~ours].iterrows()
        ),
        labels=2,
    ).print()
    ratios = [name for name in scores if name.startswith("ratio")]
    Table(
        "Mean r²/h should be near 1, and 1% of returns beyond each quantile",
        ["asset", *(["r²/h"] if daily else ["first hour", "later"]), "below 1%", "above 99%"],
        (
            [s["asset"]]
            + [_shown(s[name], form=".2f") for name in ratios]
            + [_shown(s[name], form=".2%") for name in ("below_1pct", "above_99pct")]
            for _, s in scores[ours].iterrows()
        ),
        labels=1,
    ).print()


def _shown(*values: float, form: str = ".4f") -> str:
    """A value, or a value and its error. Nothing where there is none."""
    return "±".join(format(value, form) for value in values) * bool(np.isfinite(values[0]))
