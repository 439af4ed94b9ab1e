"""Log lines on a terminal and off it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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


def abridged(title: str, count: int, chosen: str) -> str:
    return title + (f" ({MOST_ROWS} of {count}: {chosen})" if count > MOST_ROWS else "")
