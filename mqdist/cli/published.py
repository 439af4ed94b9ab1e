"""The table and the summary of a run that was just published."""

import json
from typing import Any

import numpy as np

from mqdist.cli import tables
from mqdist.cli.terminal import log
from mqdist.jobs.job import Job
from mqdist.jobs.outcome import MOST_LISTED
from mqdist.results.opening import open_run
from mqdist.schema.errors import StoreError
from mqdist.store.runs import Runs


def describe(job: Job) -> dict[str, Any]:
    work, changes = job.work, []
    tables.print_sums(work.kernels)
    if work.previous and not work.method_changes:
        try:
            moves = work.kernels.mq.change(open_run(Runs.open(job.store), work.previous))
            changes = json.loads(moves.head(MOST_LISTED).to_json(orient="records"))
        except StoreError as error:  # the new run is published, and may be the remedy
            log.warning("Cannot compare with the previous run: %s", error)
    if work.disk:
        print(work.disk)
    return {
        "cells_fitted": int(np.isfinite(work.kernels["phi_sum"].values).sum()),
        "failed_assets": work.failed_assets,
        "failed_cells": work.failed_cells[:1000],
        "minutes_left_out": work.left_out,
        "constants_refitted": work.refitted,
        "sums_reused": work.sums_reused,
        "sums_computed": work.sums_computed,
        "previous_run": work.previous and work.previous.name,
        "method_changed": work.method_changes,
        "largest_changes": changes,
        "nights_until_full": work.disk and work.disk.nights,
    }
