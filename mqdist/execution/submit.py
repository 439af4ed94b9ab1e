"""Running independent calls, here or on a cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from mqdist.execution.tasks import unique_key
from mqdist.schema.errors import MqdistError
from mqdist.schema.progress import Progress

Result = TypeVar("Result")
_SETTLE_SECONDS = 60


def run_calls(
    client: Any, calls: Sequence[partial[Result]], stage: str, progress: Progress
) -> Iterator[Result]:
    """The results of the calls, in order."""
    if calls:
        progress(stage, 0, len(calls))
        results = (call() for call in calls) if client is None else _on_cluster(client, calls)
        with closing(results):
            for done, result in enumerate(results, 1):
                progress(stage, done, len(calls))
                yield result


def _on_cluster(client: Any, calls: Sequence[partial[Result]]) -> Generator[Result, None, None]:
    """Few calls are out at a time, so that none still writes when a failed job is undone."""
    from distributed import as_completed

    waiting = enumerate(calls)
    running: dict[Any, int] = {}
    finished: dict[int, Result] = {}
    completed = as_completed(loop=client.loop)
    room = 2 * max(2, sum(client.nthreads().values()))
    try:
        for position in range(len(calls)):
            while position not in finished:
                for number, call in islice(waiting, room - len(running)):
                    key = unique_key(call.func.__name__)
                    future = client.submit(partial(_outcome, call), key=key)
                    running[future] = number
                    completed.add(future)
                future = next(completed)
                number, result = running.pop(future), future.result()
                if isinstance(result, MqdistError):
                    raise result
                finished[number] = result
            yield finished.pop(position)
    except (MqdistError, GeneratorExit):
        with suppress(TimeoutError, CancelledError):  # the first error is the one to report
            for future in running:
                future.exception(timeout=_SETTLE_SECONDS)
        raise


def _outcome(call: Callable[[], Result]) -> Result | MqdistError:
    """An error that a user can act on is returned, or the worker would log its traceback."""
    try:
        return call()
    except MqdistError as error:
        return error
