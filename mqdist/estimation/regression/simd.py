"""Register-blocked float32 loops for numba, written as LLVM vector code.

A day's Gram matrix is too small for BLAS to reach its speed, and numba does not keep a tile of
sums in registers by itself. The code is generic: LLVM lowers it for whatever processor runs it.
Nothing here checks bounds. Arrays are contiguous and indexed flat.

Each operation is written twice: plainly, and as an emitter of vector code. The plain one is used
instead if LLVM rejects the vector code, or if MQDIST_SIMD is 0.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mqdist.model.code_cache import VECTOR_CODE
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

TILE = 4  # a tile of the Gram matrix is TILE × TILE
LANES = TILE * TILE
STRIDE = 64  # rows are padded to a multiple of this many minutes

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


def aligned(*shape: int) -> NDArray[np.float32]:
    """Zeros that start on a cache line, since a vector load across two costs double."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data % (4 * LANES) // 4
    return spare[start : start + size].reshape(shape)


def _register_width() -> int:
    """Floats in a vector of the processor that numba compiles for. Any width is correct."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on this system
            features = ""
    return 16 if numba.config.ENABLE_AVX and "+avx512f" in features else 8


class _Vectors:
    """Emits instructions on vectors of `width` floats."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width
        self.type = ir.VectorType(ir.FloatType(), width)

    def index(self, value: int) -> Any:
        return ir.Constant(_INDEX, value)

    def shift(self, pointer: Any, by: Any) -> Any:
        return self.builder.gep(pointer, [self.index(by) if isinstance(by, int) else by])

    def _at(self, pointer: Any, by: Any) -> Any:
        return self.builder.bitcast(self.shift(pointer, by), self.type.as_pointer())

    def load(self, pointer: Any, by: Any) -> Any:
        return self.builder.load(self._at(pointer, by), align=4)

    def store(self, value: Any, pointer: Any, by: Any) -> None:
        self.builder.store(value, self._at(pointer, by), align=4)

    def variable(self, value: Any) -> Any:
        """LLVM keeps it in a register, provided that it is declared in the entry block."""
        with self.builder.goto_entry_block():
            place = self.builder.alloca(value.type)
        self.builder.store(value, place)
        return place

    def sums(self, count: int) -> list[Any]:
        return [self.variable(ir.Constant(self.type, [0.0] * self.width)) for _ in range(count)]

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        fused = ("contract",)
        return self.builder.fadd(self.builder.fmul(a, b, flags=fused), c, flags=fused)

    def accumulate(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.multiply_add(a, b, self.builder.load(total)), total)

    def shuffle(self, a: Any, b: Any, lanes: Any) -> Any:
        mask = ir.Constant(ir.VectorType(_LANE, self.width), list(lanes))
        return self.builder.shuffle_vector(a, b, mask)

    def broadcast(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.Constant(self.type, None), value, _LANE(0))
        return self.shuffle(first, first, [0] * self.width)

    def reduce_each(self, vectors: list[Any]) -> Any:
        """One vector whose lane i is the sum of the lanes of vector i."""
        even, odd = range(0, 2 * self.width, 2), range(1, 2 * self.width, 2)
        while len(vectors) > 1:
            vectors = [
                self.builder.fadd(self.shuffle(a, b, even), self.shuffle(a, b, odd))
                for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        return vectors[0]

    @contextmanager
    def loop(self, stop: Any, step: int) -> Iterator[Any]:
        """for t in range(0, stop, step)"""
        builder, counter = self.builder, self.variable(self.index(0))
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        t = builder.load(counter)
        builder.cbranch(builder.icmp_signed("<", t, stop), body, end)
        builder.position_at_end(body)
        yield t
        builder.store(builder.add(t, self.index(step), flags=["nsw"]), counter)
        builder.branch(test)
        builder.position_at_end(end)


def _in_vectors(emit: Callable[..., None], arrays: int = 3) -> Callable[[Any], Any]:
    """Put vector code in the place of a plain function of (array, offset) pairs and a count.

    `emit` is given a pointer for each pair, and the count if the function has one.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for n in range(0, 2 * arrays, 2):
            array = cgutils.create_struct_proxy(signature.args[n])(context, builder, values[n])
            pointers.append(builder.gep(array.data, [values[n + 1]]))
        emit(_Vectors(builder, _register_width()), *pointers, *values[2 * arrays :])

    def typed(*given: Any) -> Any:
        if not all(a.dtype == types.float32 and a.layout == "C" for a in given[: 2 * arrays : 2]):
            return None
        kinds = [kind if isinstance(kind, types.Array) else types.int64 for kind in given]
        return types.void(*kinds), generate

    def choose(plain: Callable[..., None]) -> Any:
        if numba.config.DISABLE_JIT or not VECTOR_CODE or not _is_valid(emit, arrays):
            return compiled(plain)
        if arrays == 1:
            return intrinsic(lambda _, x, i: typed(x, i))
        return intrinsic(lambda _, out, o, x, i, y, j, count: typed(out, o, x, i, y, j, count))

    return choose


def _is_valid(emit: Callable[..., None], arrays: int) -> bool:
    """Try the emitter alone, so that a later LLVM that rejects it costs only speed."""
    try:
        kinds = [ir.FloatType().as_pointer()] * arrays + [_INDEX] * (arrays > 1)
        trial = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), "trial")
        builder = ir.IRBuilder(trial.append_basic_block())
        emit(_Vectors(builder, 8), *trial.args)
        builder.ret_void()
        binding.parse_assembly(str(trial.module), binding.create_context()).verify()
    except Exception as error:
        warnings.warn(
            f"mqdist's vector code does not compile here ({' '.join(str(error).split())[:200]}). "
            "Slower plain code takes its place. Set MQDIST_SIMD=0 to use that from the start.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _emit_gram_tile(v: _Vectors, out: Any, x: Any, y: Any, width: Any) -> None:
    def rows(start: Any) -> list[Any]:
        return [v.shift(start, v.builder.mul(width, v.index(n))) for n in range(TILE)]

    left, right, height = rows(x), rows(y), v.width // TILE
    for top in range(0, TILE, height):  # as many rows at once as the registers hold
        sums = v.sums(v.width)
        with v.loop(width, v.width) as t:
            columns = [v.load(row, t) for row in right]
            for a in range(height):
                row = v.load(left[top + a], t)
                for b, column in enumerate(columns):
                    v.accumulate(sums[TILE * a + b], row, column)
        v.store(v.reduce_each([v.builder.load(s) for s in sums]), out, top * TILE)


@_in_vectors(_emit_gram_tile)
def gram_tile(out: Array, o: int, x: Array, i: int, y: Array, j: int, width: int) -> None:
    """out[o + TILE·a + b] = Σₜ x[i + a·width + t] · y[j + b·width + t], for t below `width`."""
    left = x.ravel()[i : i + TILE * width].reshape(TILE, width)
    right = y.ravel()[j : j + TILE * width].reshape(TILE, width)
    np.dot(left, right.T, out.ravel()[o : o + LANES].reshape(TILE, TILE))


def _emit_convolve(v: _Vectors, out: Any, x: Any, taps: Any, count: Any) -> None:
    sums = v.sums(STRIDE // v.width)
    with v.loop(count, 1) as n:
        tap = v.broadcast(v.builder.load(v.shift(taps, n)))
        lagged = v.shift(x, v.builder.neg(n))
        for part, total in enumerate(sums):
            v.accumulate(total, tap, v.load(lagged, part * v.width))
    for part, total in enumerate(sums):
        v.store(v.builder.load(total), out, part * v.width)


@_in_vectors(_emit_convolve)
def convolve(out: Array, o: int, x: Array, i: int, taps: Array, j: int, count: int) -> None:
    """out[o + t] = Σₙ taps[j + n] · x[i + t − n], for n below `count` and t below STRIDE."""
    result, signal, weights = out.ravel(), x.ravel(), taps.ravel()
    for t in range(STRIDE):
        total = np.float32(0)
        for n in range(count):
            total += weights[j + n] * signal[i + t - n]
        result[o + t] = total


def _emit_multiply(v: _Vectors, out: Any, x: Any, y: Any, count: Any) -> None:
    with v.loop(count, v.width) as t:
        v.store(v.builder.fmul(v.load(x, t), v.load(y, t)), out, t)


@_in_vectors(_emit_multiply)
def multiply(out: Array, o: int, x: Array, i: int, y: Array, j: int, count: int) -> None:
    """out[o + t] = x[i + t] · y[j + t], for t below `count`, a multiple of LANES."""
    result, left, right = out.ravel()[o:], x.ravel()[i:], y.ravel()[j:]
    for t in range(count):
        result[t] = left[t] * right[t]


def _emit_multiply_add(v: _Vectors, out: Any, x: Any, y: Any, count: Any) -> None:
    with v.loop(count, v.width) as t:
        v.store(v.multiply_add(v.load(x, t), v.load(y, t), v.load(out, t)), out, t)


@_in_vectors(_emit_multiply_add)
def multiply_add(out: Array, o: int, x: Array, i: int, y: Array, j: int, count: int) -> None:
    """out[o + t] += x[i + t] · y[j + t], for t below `count`, a multiple of LANES."""
    result, left, right = out.ravel()[o:], x.ravel()[i:], y.ravel()[j:]
    for t in range(count):
        result[t] += left[t] * right[t]


def _emit_prefetch(v: _Vectors, address: Any) -> None:
    bytes_ = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [bytes_, _LANE, _LANE, _LANE])
    call = v.builder.module.declare_intrinsic("llvm.prefetch", [bytes_], kind)
    to_read, level_two, data = _LANE(0), _LANE(2), _LANE(1)
    v.builder.call(call, [v.builder.bitcast(address, bytes_), to_read, level_two, data])


@_in_vectors(_emit_prefetch, arrays=1)
def prefetch(array: Array, at: int) -> None:
    """Start to load the cache line of array[at]. It is only a hint, so any address is safe."""
