"""`mqdist evaluate`: fit up to a date, and score the forecasts after it."""

from argparse import Namespace

import numpy as np

from mqdist.cli.jobs import job_of
from mqdist.cli.terminal import log, print_table
from mqdist.jobs.evaluation import evaluate
from mqdist.results.bars import open_bars
from mqdist.results.opening import open_run
from mqdist.schema.errors import InputError
from mqdist.store.bars import BarStore
from mqdist.store.runs import Runs


def run(args: Namespace) -> int:
    with job_of(args) as job:
        days, window = BarStore.open(job.store).days, job.catalog.prepare.window
        default = days[min((window + 3 * len(days)) // 4, len(days) - 1)].item()
        if args.split and np.datetime64(args.split) >= days[-1]:
            raise InputError(f"The bars end on {days[-1]}. Choose an earlier --split.")
        (fitted,) = job.backfill([args.split or default])
    bars = open_bars(job.store.url, storage_options=job.store.options)
    scores = evaluate(open_run(Runs.open(job.store), fitted), bars, assets=args.assets)
    print_table(
        f"Mean log h + r²/h after {fitted.as_of}; lower is better",
        ["asset", "model", "days", "QLIKE", "worse by", "p"],
        (
            [s.asset, s.model, s.days, f"{s.qlike:.4f}"]
            + ([f"{s.excess:.4f}±{s.se:.4f}", f"{s.p:.2g}"] if np.isfinite(s.excess) else ["", ""])
            for s in scores.itertuples()
        ),
        labels=2,
    )
    if "GJR-GARCH" not in set(scores["model"]):
        log.info('To compare with GJR-GARCH too: pip install ".[evaluate]"')
    return 0
