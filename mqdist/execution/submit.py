"""Running independent calls, here or on a cluster."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, nullcontext, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from mqdist.execution.admission import admit, probe_in
from mqdist.execution.pools import Threads, Watched
from mqdist.execution.tasks import unique_key
from mqdist.schema.build import build
from mqdist.schema.errors import MqdistError
from mqdist.schema.progress import Progress
from mqdist.store.location import Location

Result = TypeVar("Result")
_SETTLE_SECONDS = 60
# Calls that wait on the scheduler. Workers that join take them, and an adaptive cluster grows
# by their number.
_BACKLOG = 1024


def run_calls(
    client: Any, calls: Sequence[partial[Result]], stage: str, progress: Progress
) -> Iterator[Result]:
    """The results of the calls, in order. After a failure, none of the calls still writes."""
    if not calls:
        return
    progress(stage, 0, len(calls))
    if client is None or (isinstance(client, Threads) and len(calls) == 1):
        results = (call() for call in calls)
    elif isinstance(client, Threads):
        results = _in_threads(client, calls)
    else:
        results = _on_cluster(client if isinstance(client, Watched) else Watched(client), calls)
    with closing(results):
        for done, result in enumerate(results, 1):
            progress(stage, done, len(calls))
            yield result


def _in_threads(pool: Threads, calls: Sequence[partial[Result]]) -> Generator[Result, None, None]:
    futures = [pool.submit(call) for call in calls][::-1]
    try:
        while futures:
            yield futures[-1].result()
            futures.pop()
    finally:
        wait([future for future in futures if not future.cancel()])


def _on_cluster(pool: Watched, calls: Sequence[partial[Result]]) -> Generator[Result, None, None]:
    """A call starts only while the probe exists, so removing it calls off those that wait."""
    running: dict[Any, int] = {}
    with pool.awaiting(running):
        try:
            with probe_in(pool.store) if pool.store else nullcontext() as probe:
                yield from _in_order(pool, calls, probe, running)
        except (MqdistError, GeneratorExit):
            deadline = time.monotonic() + _SETTLE_SECONDS
            with suppress(Exception):  # the first error is the one to report
                for future in running:
                    future.exception(timeout=max(deadline - time.monotonic(), 0.01))
            raise


def _in_order(
    pool: Watched, calls: Sequence[partial[Result]], probe: Location | None, running: dict[Any, int]
) -> Iterator[Result]:
    from distributed import as_completed

    waiting = enumerate(calls)
    finished: dict[int, Result] = {}
    completed = as_completed(loop=pool.client.loop)
    for position in range(len(calls)):
        while position not in finished:
            room = 2 * max(2, pool.threads) + (_BACKLOG if probe else 0) - len(running)
            for number, call in islice(waiting, max(room, 0)):
                admitted = partial(_outcome, call, build(), probe)
                key = unique_key(call.func.__name__)
                future = pool.client.submit(admitted, key=key, priority=-number)
                running[future] = number
                completed.add(future)
            future = next(completed)
            result = future.result()
            if isinstance(result, MqdistError):
                raise result
            finished[running.pop(future)] = result
        yield finished.pop(position)


def _outcome(
    call: Callable[[], Result], wanted: str, probe: Location | None
) -> Result | MqdistError:
    """An error that a user can act on is returned, or the worker would log its traceback."""
    try:
        admit(wanted, probe)
        return call()
    except MqdistError as error:
        return error
