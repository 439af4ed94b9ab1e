"""Only a process that runs the driver's code and sees its store may do the work."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mqdist.schema.build import build
from mqdist.schema.errors import ClusterError, InputError, StoreError
from mqdist.schema.version import VERSION
from mqdist.store.location import Location

_UNSEEN = "it does not see the driver's files."


def _portable() -> Callable[[str], str]:
    """A nested function is sent whole, so it reaches a process that lacks this module."""

    def installed(version: str) -> str:
        from importlib import import_module

        try:
            # Every release has this name, whereas the first has no build.
            if (release := import_module("mqdist").__version__) != version:
                return f"mqdist {release}"
            from mqdist.schema.build import build
        except ImportError:
            return "no mqdist"
        return f"mqdist {build()}"

    return installed


_installed = _portable()


def check_workers(client: Any, store: Location | None = None) -> None:
    """Fail unless the scheduler and the present workers have this code, and those see the store.

    Workers that join later, or cannot be reached just now, are checked by each task's `admit`.
    """
    if getattr(client, "asynchronous", True) or getattr(client, "status", None) != "running":
        raise InputError("client must be an open dask.distributed.Client, and not asynchronous.")
    # The scheduler unpickles the tasks.
    _require("The scheduler", client.run_on_scheduler(_installed, VERSION), build())
    for worker, has in _ask_workers(client, _installed, VERSION).items():
        _require(f"Worker {worker}", has, build())
    if store is None:
        return
    try:
        with probe_in(store) as probe:
            problems = _ask_workers(client, _try_probe, probe)
    finally:
        with suppress(StoreError):
            store.remove_matching("probe-*")  # those of killed runs too
    for worker, problem in problems.items():
        if problem:
            raise _no_access(f"Worker {worker}", problem, store)


def _ask_workers(client: Any, question: Callable[..., str], *arguments: Any) -> dict[str, str]:
    answers = client.run(question, *arguments, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: answer for worker, answer in answers.items() if isinstance(answer, str)}


@contextmanager
def probe_in(store: Location) -> Iterator[Location]:
    """A file that a worker can see only in the driver's store, and only during the block."""
    probe = store / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    try:
        yield probe
    finally:
        with suppress(StoreError):
            probe.remove()


def admit(wanted: str, probe: Location | None = None) -> None:
    """Raise unless this process has the `wanted` build, and sees the probe."""
    _require("A worker that joined late", _installed(VERSION), wanted)
    if probe is not None and probe.read() is None:
        raise _no_access("A worker that joined late", _UNSEEN, probe.parent)


def _require(process: str, has: str, wanted: str) -> None:
    if has != f"mqdist {wanted}":
        raise ClusterError(
            f"{process} has {has}, and the driver has mqdist {wanted}. "
            "Install the same code on both, and restart the cluster."
        )


def _no_access(worker: str, problem: str, store: Location) -> ClusterError:
    return ClusterError(
        f"{worker} cannot use the store {store}: {problem} Use a shared file "
        "system or object storage, and give the workers the same access as the driver."
    )


def _try_probe(probe: Location) -> str:
    try:
        if probe.read() is None:
            return _UNSEEN
        # A file of its own: Windows and GCS refuse many writers of one.
        (probe.parent / f"probe-{uuid.uuid4().hex}").write(b"")
    except (StoreError, InputError) as error:
        return str(error)
    return ""
