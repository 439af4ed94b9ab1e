"""Progress bars on a terminal, and plain log lines off it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mqdist.schema.progress import Progress

log = logging.getLogger("mqdist")

MOST_ROWS = 25


class _Stderr(logging.Handler):
    """Looks the stream up for each line, since live progress bars replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def logged() -> Iterator[None]:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every encoding has Greek
    handler, level = _Stderr(), log.level
    layout = "%(message)s" if sys.stderr.isatty() else "%(asctime)s %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def shown_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _log_tenths
        return
    from rich import progress
    from rich.console import Console

    columns = "{task.description:12}", progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=Console(stderr=True), redirect_stdout=False
    ) as bars:
        stages: dict[str, progress.TaskID] = {}

        def show(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(stage)
            bars.update(stages[stage], completed=done, total=total)

        yield show


def _log_tenths(stage: str, done: int, total: int) -> None:
    if done and 10 * done // total > 10 * (done - 1) // total:
        log.info("%s: %d of %d", stage, done, total)


def abridged(title: str, count: int, chosen: str) -> str:
    return title + (f" ({MOST_ROWS} of {count}: {chosen})" if count > MOST_ROWS else "")
