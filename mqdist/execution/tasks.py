"""Submitting work to Dask, and following its progress."""

import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from mqdist.execution.admission import admit
from mqdist.execution.sizing import patches_in_flight
from mqdist.schema.build import build
from mqdist.schema.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_RECOUNT_SECONDS = 0.25


def unique_key(name: str) -> str:
    """Dask shares results between equal keys, and no earlier run's may stand in for this one's."""
    return f"{name}-{uuid.uuid4().hex}"


def task(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """A `Delayed` call, which a worker with other code refuses."""
    import dask

    key, admitted = unique_key(name), partial(_admitted, build(), function)
    return dask.delayed(admitted, name=key + "-function", traverse=False)(
        *arguments, dask_key_name=key
    )


def computed(last: Any, scheduler: Any) -> Any:
    import dask

    return dask.compute(last, scheduler=scheduler, optimize_graph=False)[0]


def after(name: str, function: Callable[..., Result], given: list[Any], scheduler: Any) -> Result:
    """Call `function` on what is `given`: where those are tasks, as one more task beside them."""
    import dask

    if any(map(dask.is_dask_collection, given)):
        return computed(task(name, function, *given), scheduler)
    return function(*given)


def _admitted(wanted: str, function: Callable[..., Result], *arguments: Any) -> Result:
    admit(wanted)
    return function(*arguments)


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    scheduler: Any,
    stage: str,
    progress: Progress,
) -> Iterator[Result]:
    """Results in order, of a function that gives the scheduler its tasks.

    Calls overlap to keep a pool busy, at whatever size it has at the moment. After a failure or
    an interrupt, no further item begins.
    """
    progress(stage, 0, len(items))
    pooled = hasattr(scheduler, "threads")
    results = _overlapping(function, items, scheduler) if pooled else (function(i) for i in items)
    with closing(results):
        for done, result in enumerate(results, 1):
            progress(stage, done, len(items))
            yield result


def _overlapping(
    function: Callable[[Item], Result], items: Sequence[Item], pool: Any
) -> Generator[Result, None, None]:
    waiting, begun = iter(items), deque[Future[Result]]()
    running: set[Future[Result]] = set()
    with ThreadPoolExecutor(max(len(items), 1)) as threads:  # they start only as needed
        for _ in items:
            while not begun or begun[0] in running:
                room = patches_in_flight(pool.threads) - len(running)
                for item in islice(waiting, max(room, 0)):
                    begun.append(threads.submit(function, item))
                    running.add(begun[-1])
                ended, running = wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED)
                for future in ended:
                    future.result()
            yield begun.popleft().result()
