"""One writer per store. A killed writer never blocks the next."""

import errno
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mqdist.schema.errors import StoreBusyError, StoreError
from mqdist.store import remote
from mqdist.store.location import HELD, Location
from mqdist.store.root import is_store

log = logging.getLogger(__name__)

# A lease on object storage is abandoned once it has not been renewed for this long.
LEASE_SECONDS = 20.0
RELEASED = b"released"
# The JSON files whose replacement commits bars or publishes a run.
COMMITTING = ("bars/manifest.json", "runs.json")

# Raises if the lock was lost. Writers call it just before they commit.
Confirm = Callable[[], None]


def locked(store: Location, wait: float = 0) -> AbstractContextManager[Confirm]:
    """Hold the store, waiting up to `wait` seconds for another writer to finish."""
    is_store(store)  # refuses a newer format before anything is written
    return _file_lock(store, wait) if store.is_local and _has_locks(store) else _lease(store, wait)


def _has_locks(store: Location) -> bool:
    """Where `flock` is lacking, filelock leaves a marker that no other host can clear."""
    if sys.platform == "win32":
        return True
    import fcntl

    folder = next(path for path in (Path(store.url), *Path(store.url).parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other failure will show again, where it can be explained
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def _busy(store: Location) -> StoreBusyError:
    return StoreBusyError(
        f"Another run is writing to {store}. Try again when it ends, or set wait in [run]."
    )


@contextmanager
def _file_lock(store: Location, wait: float) -> Iterator[Confirm]:
    """The operating system releases this lock when its process dies."""
    new = not os.path.exists(store.url)
    lock = FileLock((store / "lock").url)
    with store.explained("lock"):
        with suppress(Timeout):
            lock.acquire(timeout=0)
        if wait and not lock.is_locked:
            log.info("Waiting for the run that holds %s", store)
            with suppress(Timeout):
                lock.acquire(timeout=wait)
    if not lock.is_locked:
        raise _busy(store)
    try:
        yield lambda: None
    finally:
        with suppress(OSError):  # a first run that wrote nothing leaves no folder
            if new and os.listdir(store.url) == ["lock"]:
                os.unlink(lock.lock_file)
                os.rmdir(store.url)
        lock.release()


@contextmanager
def _lease(store: Location, wait: float) -> Iterator[Confirm]:
    """Where there are no locks, still only one writer can create the next numbered lease."""
    leases = store / ("leases" if store.is_local else "lock")
    number, abandoned = _acquire(store, leases, time.monotonic() + wait)
    mine, done, safe_until = leases / str(number), threading.Event(), 0.0

    def renew() -> None:
        nonlocal safe_until
        beat = 0
        while not done.wait(LEASE_SECONDS / 10):
            beat, began = beat + 1, time.monotonic()
            with suppress(StoreError):  # the next commit or delete notices if the lease is lost
                mine.write(str(beat).encode())
                confirm()
                safe_until = began + LEASE_SECONDS / 2

    def confirm_unless_fresh() -> None:
        if time.monotonic() > safe_until:
            confirm()

    def confirm() -> None:
        if _newest(leases) != number:
            raise StoreBusyError(
                f"Another run took over {store} while this one was stalled or cut off. "
                "Run again when it ends."
            )

    renewal = threading.Thread(target=renew, daemon=True)
    renewal.start()
    HELD[store.url] = confirm_unless_fresh
    try:
        if mine.create(b"0"):
            raise StoreError(
                f"{store} cannot be locked, because conditional writes (If-None-Match) have no "
                "effect there. Upgrade aiobotocore to 2.16 or later, or use another server."
            )
        for name in COMMITTING if abandoned and not store.is_local else ():
            _touch(store / name)
        yield confirm
    finally:
        if HELD.get(store.url) is confirm_unless_fresh:
            del HELD[store.url]
        done.set()
        renewal.join()
        with suppress(StoreError):  # an unreleased lease expires
            mine.write(RELEASED)
            for name in leases.names():
                if name.isdigit() and int(name) < number:
                    (leases / name).remove()


def _touch(file: Location) -> None:
    """Change the file's tag, so that a commit of the last holder that is still on its way fails."""
    with file.explained("write"):
        if file.read() is not None:  # if this write loses a race, that commit has arrived
            remote.swap(*file.remote(), lambda: (file.read() or b"") + b"\n")


def _newest(leases: Location) -> int:
    return max((int(name) for name in leases.names() if name.isdigit()), default=0)


def _acquire(store: Location, leases: Location, deadline: float) -> tuple[int, bool]:
    """The new lease's number, and whether the last one was abandoned rather than released.

    Watch the newest lease rather than read a time from it: clocks differ between hosts.
    """
    seen, since = None, time.monotonic()
    while True:
        number = _newest(leases)
        state = (number, (leases / str(number)).read() if number else RELEASED)
        if state != seen:
            if seen and state[1] != RELEASED and time.monotonic() > deadline:
                raise _busy(store)
            if not seen and state[1] != RELEASED:
                log.info("Waiting to see whether another run still holds %s", store)
            seen, since = state, time.monotonic()
        if state[1] == RELEASED or time.monotonic() - since > LEASE_SECONDS:
            # After a stall, that number may be free only because later runs cleared it away.
            if (leases / str(number + 1)).create(b"0") and _newest(leases) == number + 1:
                return number + 1, state[1] != RELEASED
            if time.monotonic() > max(deadline, since) + 2 * LEASE_SECONDS:
                raise _busy(store)  # the server keeps reporting a rival that never appears
        time.sleep(LEASE_SECONDS / 20)
