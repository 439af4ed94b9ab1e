"""The folders in which numba keeps compiled loops.

numba looks only at a loop's own file, so it would go on running an old callee or constant from
another. Each module therefore has a folder named by a digest of its source and of all that it
imports from the package. A module must import the named tuples that its loops are given.
"""

import hashlib
import logging
import os
import pickle
import re
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from filelock import FileLock
from numba.core import event

from mqdist.schema.version import IMPORTED_AT, VERSION

log = logging.getLogger(__name__)

VECTOR_CODE = os.environ.get("MQDIST_SIMD") != "0"
KEPT_FOLDERS = 4  # for each module, since installs of other versions may share the place
ROOM_BYTES = 50 * 2**20  # numba fails a call if it cannot save the code
LOCK_SECONDS = 30  # saving takes milliseconds, so a longer holder is frozen
_IMPORT = re.compile(r"^ *(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_LOCKS: dict[Path, Any] = {}


@cache
def folder_for(module: str) -> Path | None:
    """Where this module's loops are kept, or None if they cannot safely be kept."""
    package = Path(sys.modules[module.partition(".")[0]].__file__ or "").parent
    try:
        digest = _digest(_sources(module, package))
    except OSError:  # no source to go by
        return None
    if digest is None or (root := _root(package)) is None:
        return None
    folder = root / f"{module}-{VERSION}-{digest}"
    with suppress(OSError):  # another process is tidying too
        if any(map(_is_cut_short, folder.glob("*/*.nb[ic]"))):
            shutil.rmtree(folder)
        folder.mkdir(exist_ok=True)
        os.utime(folder)
        for old in sorted(root.glob(f"{module}-*"), key=os.path.getmtime)[:-KEPT_FOLDERS]:
            shutil.rmtree(old)
    _LOCKS[folder] = FileLock(folder / "lock", LOCK_SECONDS)
    return folder


def never_compiled(loop: Any) -> bool:
    """Whether another process would save this one time by compiling the loop."""
    path = None if numba.config.DISABLE_JIT else loop.stats.cache_path
    return path is not None and not any(Path(path).glob(f"*.{loop.__name__}-*.nbc"))


def _sources(module: str, package: Path) -> list[Path]:
    """The module's file, and those of the package that it imports, directly or not."""
    found, waiting = set[Path](), [module]
    while waiting:
        file = _file(waiting.pop(), package)
        if file and file not in found:
            found.add(file)
            waiting += _imports(file)
    if not found:
        raise FileNotFoundError(module)
    return sorted(found)


@cache
def _file(module: str, package: Path) -> Path | None:
    top, *parts = module.split(".")
    path = package.joinpath(*parts)
    files = (path / "__init__.py", path.with_suffix(".py")) if top == package.name else ()
    return next(filter(Path.is_file, files), None)


@cache
def _text(file: Path) -> str:
    return file.read_text("utf-8")


@cache
def _imports(file: Path) -> list[str]:
    """Each name may be a module: `from a import b` gives `a` and `a.b`."""
    return [
        name
        for module, members in _IMPORT.findall(_text(file))
        for name in (module, *(f"{module}.{member}" for member in re.findall(r"\w+", members)))
    ]


def _digest(files: list[Path]) -> str | None:
    """None if a file changed under this process, which may then hold old code or new."""
    texts = [_text(file) for file in files]
    for status in map(os.stat, files):
        if any(IMPORTED_AT < at <= time.time() for at in (status.st_mtime, status.st_ctime)):
            return None
    tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    options = VECTOR_CODE, str(numba.config.OPT), numba.config.BOUNDSCHECK
    return hashlib.sha256("\0".join([*texts, repr((tools, options))]).encode()).hexdigest()[:16]


@cache
def _root(package: Path) -> Path | None:
    """The first place that can be written."""
    if numba.config.CACHE_DIR:
        places = [Path(numba.config.CACHE_DIR, "mqdist")]
    else:
        home = os.getenv("XDG_CACHE_HOME") or os.getenv("LOCALAPPDATA") or "~/.cache"
        places = [package / "__pycache__" / "loops", Path(os.path.expanduser(home), "mqdist")]
    for place in places:
        with suppress(OSError):
            if place.parts[0] != "~":  # a user without a home
                place.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=place).close()
                if shutil.disk_usage(place).free > ROOM_BYTES:
                    return place.absolute()
    log.warning(
        "There is no writable folder with room for compiled code, so every run compiles it "
        "again. Set NUMBA_CACHE_DIR to one."
    )
    return None


def _is_cut_short(file: Path) -> bool:
    """As a power cut leaves it. numba's files are pickles, and it fails on a broken one."""
    with file.open("rb") as content:
        content.seek(max(file.stat().st_size - 1, 0))
        return content.read() != pickle.STOP


class _OneWriter(event.Listener):
    """Holds a folder's lock from the end of a compilation until numba has saved the code.

    numba numbers a loop's files without a lock. Two processes that save code for different
    signatures or processors at once could take one number, and then run each other's code.
    """

    def on_start(self, happened: Any) -> None:
        pass

    def on_end(self, happened: Any) -> None:
        if happened.kind == "numba:compiler_lock":
            for lock in list(_LOCKS.values()):
                if lock.is_locked:  # by this thread
                    lock.release()
        elif lock := _LOCKS.get(Path(happened.data["dispatcher"].stats.cache_path or "").parent):
            with suppress(OSError, NotImplementedError):  # no locks here, or a long wait
                lock.acquire()


for _kind in ("numba:compile", "numba:compiler_lock"):
    event.register(_kind, _OneWriter())
