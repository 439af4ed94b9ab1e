"""How long stages report their progress, whoever listens."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

# Called with the stage's name, the steps done and the steps in all.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""


@contextmanager
def shown_progress(wanted: bool = True, *, transient: bool = False) -> Iterator[Progress]:
    """Bars on a terminal or in a notebook, and log lines elsewhere. `transient` bars vanish."""
    notebook = "ipykernel" in sys.modules and find_spec("ipywidgets")  # rich draws with it
    if not (wanted and (notebook or (sys.stderr and sys.stderr.isatty()))):
        yield _log_tenths if wanted else silent
        return
    from rich import progress
    from rich.console import Console

    columns = "{task.description:12}", progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    ) as bars:
        stages: dict[str, progress.TaskID] = {}

        def show(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(stage)
            bars.update(stages[stage], completed=done, total=total)

        yield show


def _log_tenths(stage: str, done: int, total: int) -> None:
    if done and 10 * done // total > 10 * (done - 1) // total:
        logging.getLogger("mqdist").info("%s: %d of %d", stage, done, total)
