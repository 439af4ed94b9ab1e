"""Work on groups of assets, in this process's threads or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from mqdist.execution.pools import Threads, Watched, watched
from mqdist.execution.submit import run_calls
from mqdist.results.replay import Replay
from mqdist.results.stream import Request, Stream
from mqdist.schema.progress import Progress
from mqdist.schema.session import GROUP_ASSETS

Result = TypeVar("Result")
DAILY_ASSETS = 128  # their histories are so short that a group of 16 would be mostly overhead
MOST_THREADS = 8  # more would wait for each other in Python
MOST_VALUES = 2**22  # in one group's history, of which a task holds a few dozen arrays


def in_groups(
    function: Callable[[Replay, Sequence[str]], Result],
    replay: Replay,
    assets: Sequence[str],
    request: Request,
    client: Any,
    progress: Progress,
) -> Iterator[tuple[slice, Result]]:
    """Each group's place among the assets and its result, in order.

    A cluster is sent only the series that each group needs for the `request`.
    """
    most = GROUP_ASSETS if replay.minutes > 1 else DAILY_ASSETS
    size = min(max(MOST_VALUES // (replay.days * replay.minutes), 1), most)
    groups = [slice(start, min(start + size, len(assets))) for start in range(0, len(assets), size)]

    def report(stage: str, done: int, total: int) -> None:
        progress(stage, min(done * size, len(assets)), len(assets))

    if client is not None or len(groups) > 1:
        replay.share()
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        pool = client
        if client is None:
            pool = stack.enter_context(Threads(min(CPU_COUNT, MOST_THREADS)))
        elif not isinstance(client, Threads | Watched):
            pool = stack.enter_context(watched(client))
        here = isinstance(pool, Threads)
        calls = [
            partial(
                _call,
                function,
                replay if here else replay.only(Stream(replay, names, request).series),
                names,
            )
            for names in (assets[group] for group in groups)
        ]
        yield from zip(groups, run_calls(pool, calls, "Assets", report), strict=True)


def _call(
    function: Callable[[Replay, Sequence[str]], Result], replay: Replay, assets: Sequence[str]
) -> Result:
    return function(replay, assets)
