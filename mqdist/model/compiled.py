"""The one way in which loops are compiled: serial and without the GIL, since Dask runs many."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numba import config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from mqdist.model.linking import optimised_once
from mqdist.model.machine_code import MachineCode, calls_intrinsic


@dataclass
class Switch:
    on: bool


# Whether intrinsics emit their own vector code, or call their plain twins.
VECTOR_CODE = Switch(os.environ.get("MQDIST_SIMD") != "0")


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, so that they vectorise. NaN keeps its meaning."""
    return _loop(function, fastmath={"reassoc", "contract"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """Arithmetic is done exactly as it is written."""
    return _loop(function)


def never_compiled(loop: Any) -> bool:
    """Whether another process would save this one time by compiling the loop."""
    return isinstance(loop, _Loop) and loop._cache.awaits_storing()


def _loop(function: Callable[..., Any], **options: Any) -> Any:
    if config.DISABLE_JIT:
        return function
    shared = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _Loop(function, {}, shared | options)


class _Loop(CPUDispatcher):
    """numba's dispatcher, with a cache that follows calls, and a way round failed vector code."""

    def __init__(self, function: Callable[..., Any], variables: Any, options: Any) -> None:
        super().__init__(function, variables, options)
        self._cache = MachineCode(self)

    @cached_property
    def _numba_type_(self) -> Any:
        """Other loops call a copy without the wrapper for Python, which is slow to compile."""
        options = self.targetoptions | {"no_cpython_wrapper": True}
        self._inner = _Loop(self.py_func, {}, options)  # the type holds only a weak reference
        return types.Dispatcher(self._inner)

    def compile(self, signature: Any) -> Any:
        with (
            global_compiler_lock,
            self._cache.one_compiler(signature),
            optimised_once(self.targetctx),
        ):
            try:
                return super().compile(signature)
            except Exception as error:
                if not (VECTOR_CODE.on and calls_intrinsic(self.py_func)):
                    raise
                reason = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
            VECTOR_CODE.on = False
            try:
                entry = super().compile(signature)
            except BaseException:  # so the vector code was not at fault
                VECTOR_CODE.on = True
                raise
        warnings.warn(
            f"mqdist's vector code does not compile here ({reason}). Slower BLAS calls take its "
            "place. Set MQDIST_SIMD=0 to use them from the start.",
            RuntimeWarning,
            stacklevel=2,
        )
        return entry
