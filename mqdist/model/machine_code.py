"""Compiled loops on disk, each named by everything that went into it.

numba's own cache looks only at a function's file, so it keeps running an old callee. It also
fails on import where no folder is writable.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from filelock import FileLock
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.misc.appdirs import user_cache_dir

from mqdist.schema import build  # noqa: F401  (names the source before any loop is loaded)

log = logging.getLogger(__name__)

LOCK_SECONDS = 120  # after which a process stops waiting for another, and compiles for itself
SPARED_SECONDS = 86400  # another version may share the folder, so its recent files stay
_CHECKSUM = hashlib.sha256().digest_size


class MachineCode(NullCache):
    """One file for each version of a function, signature and processor."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        function = dispatcher.py_func
        self._source = Path(function.__code__.co_filename)
        self._function = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")

    def _name(self, signature: Any) -> str:
        arguments, result = sigutils.normalize_signature(signature)
        variant = _digest(
            [_type_name(kind) for kind in (*arguments, result)],
            sorted(self._dispatcher.targetoptions),
            self._dispatcher.targetctx.codegen().magic_tuple(),
            [sys.version, numba.__version__, llvmlite.__version__, np.__version__],
            [str(numba.config.OPT), numba.config.BOUNDSCHECK],
        )
        return f"{self._version()}{variant}.code"

    def _version(self) -> str:
        function = self._dispatcher.py_func
        fastmath = sorted(self._dispatcher.targetoptions.get("fastmath", ()))
        home = function.__module__.partition(".")[0]
        return f"{self._function}-{_digest(fastmath, *_ingredients(function, home, set()))}-"

    def _folders(self) -> list[Path]:
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, "mqdist")]
        return [self._source.parent / "__pycache__", Path(user_cache_dir("mqdist", False))]

    def _writable(self) -> Path | None:
        return next(filter(_is_writable, self._folders()), None)

    def awaits_storing(self) -> bool:
        """Whether this version of the function has no stored code yet, but could have."""
        pattern = f"{self._version()}*.code"
        with suppress(OSError):
            stored = any(any(folder.glob(pattern)) for folder in self._folders())
            return not stored and self._writable() is not None
        return False

    @contextmanager
    def one_compiler(self, signature: Any) -> Iterator[None]:
        """Of the processes that need the same code, one compiles it and the others wait."""
        name = self._name(signature)
        with ExitStack() as stack:
            stored = any(os.path.exists(folder / name) for folder in self._folders())
            if not stored and (folder := self._writable()):
                with suppress(OSError, NotImplementedError):  # no locks here, or a long wait
                    lock = FileLock(folder / f"{self._function}.lock", LOCK_SECONDS)
                    stack.enter_context(lock)
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name(signature)
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                    return CompileResult._rebuild(context, *pickle.loads(content[_CHECKSUM:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        if (folder := self._writable()) is None:
            return _say_unwritable()
        content = serialize.dumps(result._reduce())
        partial = folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):  # a full disk costs only the time to compile again
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(folder / self._name(signature))
            finally:
                partial.unlink(missing_ok=True)
            current = self._version()
            for other in folder.glob(f"{self._function}-*.code"):
                old = time.time() - other.stat().st_mtime > SPARED_SECONDS
                if old and not other.name.startswith(current):
                    other.unlink()


def _is_writable(folder: Path) -> bool:
    if folder.parts[0] == "~":  # a user without a home
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _say_unwritable() -> None:
    log.warning(
        "There is no writable folder for compiled code, so every run compiles it again. "
        "Set NUMBA_CACHE_DIR to one."
    )


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _type_name(kind: Any) -> str:
    """numba's name for a named tuple leaves out the order of its fields."""
    if isinstance(kind, numba.types.BaseTuple):
        return f"{kind}{getattr(kind, 'fields', '')}{[_type_name(member) for member in kind]}"
    return str(kind)


def calls_intrinsic(function: Any) -> bool:
    return any(isinstance(value, _Intrinsic) for value in _function_parts(function))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _globals_used(function: Any) -> Iterator[Any]:
    names = list(dict.fromkeys(_names(function.__code__)))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and value.__name__.startswith("mqdist"):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _ingredients(value: Any, home: str, seen: set[int]) -> Iterator[object]:
    """All that the compiler reads: the bytecode, and each function and constant that it names.

    Code from outside mqdist and the package `home` counts by its name. So does the body of a
    numba `@overload`, which is why mqdist has none.
    """
    parts: Any = ()
    if isinstance(value, Dispatcher):
        parts = [value.py_func, sorted(value.targetoptions.get("fastmath", ()))]
    elif isinstance(value, _Intrinsic):
        parts = [value._defn]
    elif isinstance(value, FunctionType | type):
        yield value.__module__, value.__qualname__
        if id(value) not in seen and value.__module__.partition(".")[0] in ("mqdist", home):
            seen.add(id(value))
            parts = _class_parts(value) if isinstance(value, type) else _function_parts(value)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        parts = value.co_consts
    elif isinstance(value, tuple | list):
        yield type(value).__name__, getattr(value, "_fields", len(value))
        parts = value
    elif isinstance(value, frozenset | set):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield repr(value)
    for part in parts:
        yield from _ingredients(part, home, seen)


def _function_parts(function: Any) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, *cells, *_globals_used(function)]


def _class_parts(kind: type) -> list[Any]:
    if issubclass(kind, tuple):
        return [getattr(kind, "_fields", ())]
    return [member for member in vars(kind).values() if isinstance(member, FunctionType)]
