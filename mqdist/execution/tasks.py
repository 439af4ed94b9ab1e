"""Submitting work to Dask, and following its progress."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask

from mqdist.schema.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")


def unique_key(name: str) -> str:
    """Dask shares results between equal keys, and no earlier run's may stand in for this one's."""
    return f"{name}-{uuid.uuid4().hex}"


def task(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """A `Delayed` call."""
    key = unique_key(name)
    return dask.delayed(function, name=key + "-function", traverse=False)(
        *arguments, dask_key_name=key
    )


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    stage: str,
    progress: Progress,
) -> Iterator[Result]:
    """Results in order. A failure or an interrupt cancels the items that have not begun."""
    pool = ThreadPoolExecutor(threads)
    progress(stage, 0, len(items))
    try:
        results = pool.map(function, items) if threads > 1 else map(function, items)
        for done, result in enumerate(results, 1):
            progress(stage, done, len(items))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
