"""Register-blocked float32 loops for numba, written as LLVM vector code.

A day's Gram matrix is too small for BLAS to reach its speed, and numba does not keep a tile of
sums in registers by itself. The code is generic: LLVM lowers it for whatever processor runs it.
Nothing here checks bounds. Arrays are contiguous and indexed flat.

Each loop has a plain twin, on BLAS for the Gram matrix, which is used where the vector code does
not compile or MQDIST_SIMD is 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mqdist.model.compiled import VECTOR_CODE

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


class _Vectors:
    """Emits instructions on vectors as wide as the target's registers."""

    def __init__(self, context: Any, builder: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        self.builder, self.width = builder, 16 if "+avx512f" in features else 8
        self.type = ir.VectorType(ir.FloatType(), self.width)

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

    def sums(self, count: int) -> list[Any]:
        zero = ir.Constant(self.type, [0.0] * self.width)
        return [cgutils.alloca_once_value(self.builder, zero) for _ in range(count)]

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

    def loop(self, stop: Any, step: int) -> Any:
        return cgutils.for_range_slice(self.builder, self.index(0), stop, self.index(step))


def _compiled(emit: Callable[..., None], plain: Callable[..., None], *given: Any) -> Any:
    """Type an intrinsic of three (array, offset) pairs and a count; each twin gets pointers."""
    arrays = given[0:6:2]
    if not all(a.dtype == types.float32 and a.layout == "C" for a in arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointers = [
            builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
            for kind, array, offset in zip(arrays, args[0:6:2], args[1:6:2], strict=True)
        ]
        if VECTOR_CODE.on:
            emit(_Vectors(context, builder), *pointers, args[6])
        else:
            signature = types.void(*[types.CPointer(types.float32)] * 3, types.int64)
            context.compile_internal(builder, plain, signature, [*pointers, args[6]])

    kinds = [kind if isinstance(kind, types.Array) else types.int64 for kind in given]
    return types.void(*kinds), generate


def _blas_gram_tile(out: Any, x: Any, y: Any, width: int) -> None:
    np.dot(carray(x, (TILE, width)), carray(y, (TILE, width)).T, carray(out, (TILE, TILE)))


def _plain_convolve(out: Any, x: Any, taps: Any, count: int) -> None:
    for t in range(STRIDE):
        total = np.float32(0)
        for n in range(count):
            total += taps[n] * x[t - n]
        out[t] = total


def _plain_multiply(out: Any, x: Any, y: Any, count: int) -> None:
    for t in range(count):
        out[t] = x[t] * y[t]


def _plain_multiply_add(out: Any, x: Any, y: Any, count: int) -> None:
    for t in range(count):
        out[t] += x[t] * y[t]


@intrinsic
def gram_tile(_: Any, out: Any, o: Any, x: Any, i: Any, y: Any, j: Any, width: Any) -> Any:
    """out[o + TILE·a + b] = Σₜ x[i + a·width + t] · y[j + b·width + t], for t below `width`."""

    def emit(v: _Vectors, out: Any, x: Any, y: Any, width: Any) -> None:
        def rows(start: Any) -> list[Any]:
            return [v.shift(start, v.builder.mul(width, v.index(n))) for n in range(TILE)]

        left, right, height = rows(x), rows(y), v.width // TILE
        for top in range(0, TILE, height):  # as many rows at once as the registers hold
            sums = v.sums(v.width)
            with v.loop(width, v.width) as (t, _):
                columns = [v.load(row, t) for row in right]
                for a in range(height):
                    row = v.load(left[top + a], t)
                    for b, column in enumerate(columns):
                        v.accumulate(sums[TILE * a + b], row, column)
            v.store(v.reduce_each([v.builder.load(s) for s in sums]), out, top * TILE)

    return _compiled(emit, _blas_gram_tile, out, o, x, i, y, j, width)


@intrinsic
def convolve(_: Any, out: Any, o: Any, x: Any, i: Any, taps: Any, j: Any, count: Any) -> Any:
    """out[o + t] = Σₙ taps[j + n] · x[i + t − n], for n below `count` and t below STRIDE."""

    def emit(v: _Vectors, out: Any, x: Any, taps: Any, count: Any) -> None:
        sums = v.sums(STRIDE // v.width)
        with v.loop(count, 1) as (n, _):
            tap = v.broadcast(v.builder.load(v.shift(taps, n)))
            lagged = v.shift(x, v.builder.neg(n))
            for part, total in enumerate(sums):
                v.accumulate(total, tap, v.load(lagged, part * v.width))
        for part, total in enumerate(sums):
            v.store(v.builder.load(total), out, part * v.width)

    return _compiled(emit, _plain_convolve, out, o, x, i, taps, j, count)


@intrinsic
def multiply(_: Any, out: Any, o: Any, x: Any, i: Any, y: Any, j: Any, count: Any) -> Any:
    """out[o + t] = x[i + t] · y[j + t], for t below `count`, a multiple of LANES."""

    def emit(v: _Vectors, out: Any, x: Any, y: Any, count: Any) -> None:
        with v.loop(count, v.width) as (t, _):
            v.store(v.builder.fmul(v.load(x, t), v.load(y, t)), out, t)

    return _compiled(emit, _plain_multiply, out, o, x, i, y, j, count)


@intrinsic
def multiply_add(_: Any, out: Any, o: Any, x: Any, i: Any, y: Any, j: Any, count: Any) -> Any:
    """out[o + t] += x[i + t] · y[j + t], for t below `count`, a multiple of LANES."""

    def emit(v: _Vectors, out: Any, x: Any, y: Any, count: Any) -> None:
        with v.loop(count, v.width) as (t, _):
            v.store(v.multiply_add(v.load(x, t), v.load(y, t), v.load(out, t)), out, t)

    return _compiled(emit, _plain_multiply_add, out, o, x, i, y, j, count)


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to load the cache line of array[at]. Any address is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        if not VECTOR_CODE.on:
            return
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(call, [address, _LANE(0), _LANE(2), _LANE(1)])  # to read, from level 2, data

    return types.void(array, types.int64), generate
