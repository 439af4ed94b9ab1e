"""Optimise each compiled function once, as part of the loop that Python calls.

numba optimises a callee and makes its machine code, then does both again inside each caller, and
only the last copy ever runs. Loops are not unrolled: that took a fifth of the time to compile, and
made none of them faster.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import binding as llvm
from numba import config
from numba.core.codegen import JITCodeLibrary


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        defined = [f for f in self._final_module.functions if not f.is_declaration]
        if any(f.name.startswith(("_ZN7cpython", "cfunc.")) for f in defined):  # an entry point
            return super()._optimize_final_module()
        for function in defined:
            if function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()
        for function in defined:
            function.linkage = "available_externally"  # so that no machine code is made


def _without_unrolling(codegen: Any, **given: Any) -> Any:
    options = llvm.create_pipeline_tuning_options()
    options.speed_level = given.get("opt", config.OPT)
    options.loop_vectorization = given.get("loop_vectorize", config.LOOP_VECTORIZE)
    options.slp_vectorization = given.get("slp_vectorize", config.SLP_VECTORIZE)
    options.loop_unrolling = False
    return llvm.create_pass_builder(codegen._tm, options)


@contextmanager
def optimised_once(context: Any) -> Iterator[None]:
    """For a holder of numba's compiler lock. The collector rests too, as it finds little."""
    codegen, collecting = context.codegen(), gc.isenabled()
    gc.disable()
    usual = codegen._library_class, getattr(codegen, "_pass_builder", None)
    try:
        context.refresh()  # numba's own runtime does need its machine code
        codegen._library_class = _Library
        codegen._pass_builder = partial(_without_unrolling, codegen)
        yield
    finally:
        codegen._library_class, codegen._pass_builder = usual
        if collecting:
            gc.enable()
