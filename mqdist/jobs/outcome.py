"""What a user should hear about a run that was just published."""

import logging
from collections.abc import Mapping
from typing import Any

from mqdist.jobs.work import Work
from mqdist.results.comparison import method_changed, method_changes
from mqdist.results.failures import failures, left_out
from mqdist.results.opening import open_run
from mqdist.store.runs import Run, Runs

log = logging.getLogger(__name__)

MOST_LISTED = 20


def review(
    runs: Runs, run: Run, previous: Run | None, made_by: Mapping[str, Any] | None, work: Work
) -> None:
    """Log the warnings, and note them in `work`. `made_by` is the previous run's attributes."""
    work.kernels = kernels = open_run(runs, run)
    work.previous = previous if previous in runs.all else None
    if previous and made_by and (changes := method_changes(made_by, kernels.attrs)):
        work.method_changes = changes
        log.warning("%s", method_changed(changes, previous.as_of))

    work.failed_assets, work.failed_cells = failures(kernels)
    problems = [f"{name} was not fitted: {reason}" for name, reason in work.failed_assets.items()]
    problems += ["{target} from {source}: {status}".format(**cell) for cell in work.failed_cells]
    work.left_out = left_out(kernels)
    flat = {a: n["flat_minutes"] for a, n in work.left_out.items() if "flat_minutes" in n}
    for asset in sorted(flat, key=flat.__getitem__, reverse=True)[:MOST_LISTED]:
        text = "%s bars of %s were left out as flat stretches: padding or a limit lock."
        log.warning(text, f"{flat[asset]:,}", asset)
    if len(flat) > MOST_LISTED:
        log.warning("%d more assets have flat stretches: see flat_minutes", len(flat) - MOST_LISTED)
    for problem in problems[:MOST_LISTED]:
        log.warning("%s", problem)
    if len(problems) > MOST_LISTED:
        log.warning("%d more are listed in the run's status", len(problems) - MOST_LISTED)
