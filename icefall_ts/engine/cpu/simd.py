"""A 64-byte vector type for Numba: 16 lanes of float32, or 8 of float64.

LLVM lowers it to whatever the processor has: one AVX-512 register, two of AVX2, or four of SSE
or NEON. A *tile* is a C-contiguous array [rows, lanes] that holds one vector a row. A tile with one
dimension has one lane, so the same kernel compiles to single numbers. Nothing here checks bounds.
"""

import math
import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Numba's annotations keep an intrinsic's first argument, which its callers do not give.
intrinsic: Callable[[Any], Any] = extending.intrinsic

VECTOR_BYTES = 64
_INT32 = ir.IntType(32)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def lanes_of(dtype: Any) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def aligned_bytes(size: int) -> np.ndarray:
    """Uninitialised bytes that begin on a cache line."""
    raw = np.empty(size + VECTOR_BYTES, dtype=np.uint8)
    first = -raw.ctypes.data % VECTOR_BYTES
    return raw[first : first + size]


def zero_tile(rows: int, dtype: Any) -> np.ndarray:
    tile = aligned_bytes(rows * VECTOR_BYTES).view(dtype).reshape(rows, lanes_of(dtype))
    tile.fill(0)
    return tile


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.lanes})")

    @staticmethod
    def of(tile: Any) -> "Vector":
        """A row of a tile of this type."""
        return Vector(tile.dtype, 1 if tile.ndim == 1 else None)

    def in_llvm(self) -> ir.VectorType:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.in_llvm())


def _element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _vector_at(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    pointer = _element(context, builder, array_type, array, index)
    return builder.bitcast(pointer, Vector(array_type.dtype).in_llvm().as_pointer())


def _row(context: Any, builder: Any, tile_type: Any, tile: Any, row: Any) -> Any:
    vector = Vector.of(tile_type)
    first = _element(context, builder, tile_type, tile, builder.mul(row, row.type(vector.lanes)))
    return builder.bitcast(first, vector.in_llvm().as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _integers(vector: Vector) -> ir.VectorType:
    return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)


def _constant(vector: ir.VectorType, value: float) -> Any:
    return vector([vector.element(value)] * vector.count)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


@intrinsic
def lanes_in(_: Any, tile: Any) -> Any:
    """The lanes of a tile, as a constant that the compiler knows."""
    lanes = Vector.of(tile).lanes
    return types.intp(tile), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_element(context, builder, array, *args))

    return array.dtype(array, types.intp), generate


@intrinsic
def load(_: Any, tile: Any, row: Any) -> Any:
    """tile[row] as a vector."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, tile, *args), align=4)

    return Vector.of(tile)(tile, types.intp), generate


@intrinsic
def store(_: Any, tile: Any, row: Any, vector: Any) -> Any:
    """tile[row] = vector."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _row(context, builder, tile, *args[:2]), align=4)

    return types.void(tile, types.intp, vector), generate


@intrinsic
def accumulate(_: Any, tile: Any, row: Any, vector: Any) -> Any:
    """tile[row] += vector."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _row(context, builder, tile, *args[:2])
        total = builder.fadd(builder.load(address, align=4), args[2], flags=("contract",))
        builder.store(total, address, align=4)

    return types.void(tile, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, tile: Any, row: Any) -> Any:
    """Start to bring tile[row] into the level-2 cache. The row need not exist."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_row(context, builder, tile, *args), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        call = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch")
        for_reading, into_level_2, as_data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(call, [address, for_reading, into_level_2, as_data])

    return types.void(tile, types.intp), generate


@intrinsic
def load_from(_: Any, flat: Any, first: Any) -> Any:
    """flat[first : first + lanes] as a vector."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_vector_at(context, builder, flat, *args), align=4)

    return Vector(flat.dtype)(flat, types.intp), generate


@intrinsic
def gather(_: Any, flat: Any, offset: Any, picks: Any, first: Any) -> Any:
    """flat[offset + picks[first : first + lanes]] as a vector, where `picks` is uint32."""
    vector = Vector(flat.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values, index = _element(context, builder, flat, *args[:2]), args[3].type
        own = _element(context, builder, picks, *args[2:])
        result = vector.in_llvm()(ir.Undefined)
        for lane in range(vector.lanes):
            pick = builder.zext(builder.load(builder.gep(own, [index(lane)])), index)
            value = builder.load(builder.gep(values, [pick]))
            result = builder.insert_element(result, value, _INT32(lane))
        return result

    return vector(flat, types.intp, picks, types.intp), generate


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, as a row of the tile `like`."""
    vector = Vector.of(like)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        single = builder.insert_element(vector.in_llvm()(ir.Undefined), args[1], _INT32(0))
        return _shuffle(builder, single, single, [0] * vector.lanes)

    return vector(like, like.dtype), generate


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger value in each lane; that of `second` where `first` is NaN."""
    return first(first, second), lambda context, builder, _, args: _larger(builder, *args)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            # "contract" lets a * b + c become one fused instruction.
            return getattr(builder, instruction)(*args, flags=("contract",))

        return first(first, second), generate

    def choose(first, second):  # type: ignore[no-untyped-def]  # Numba compares annotations.
        if isinstance(first, Vector) and first == second:
            return lambda first, second: apply(first, second)
        return None

    overload(function, inline="always")(choose)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """e to the power of values that are at most 1; exactly 0 below the normal range."""
    info = np.finfo(str(vector.dtype))
    bias = 1 - info.minexp

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        floats, integers = vector.in_llvm(), _integers(vector)

        def times_plus(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        # e^x = 2^n e^r with |r| <= ln(2) / 2. Adding `rounder` leaves n + bias in the low bits.
        x = _larger(builder, args[0], _constant(floats, -bias * math.log(2)))
        rounder = _constant(floats, 1.5 * 2**info.nmant + bias)
        rounded = times_plus(x, _constant(floats, 1 / math.log(2)), rounder)
        n = builder.fsub(rounded, rounder)
        r = x
        for part in (0.693359375, -2.1219444005469058e-4):  # ln(2); n times the first is exact.
            r = times_plus(n, _constant(floats, -part), r)
        degree = 7 if info.bits == 32 else 13
        series = _constant(floats, 1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = times_plus(series, r, _constant(floats, 1 / math.factorial(power)))
        bits = builder.shl(builder.bitcast(rounded, integers), _constant(integers, info.nmant))
        return builder.fmul(series, builder.bitcast(bits, floats))

    return vector(vector), generate


@intrinsic
def power_of_two(_: Any, vector: Any) -> Any:
    """2 to the power of whole numbers; exactly 0 below the normal range, and for NaN."""
    info = np.finfo(str(vector.dtype))
    bias = 1 - info.minexp

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        floats, integers = vector.in_llvm(), _integers(vector)
        power = _larger(builder, args[0], _constant(floats, -bias))
        in_low_bits = builder.fadd(power, _constant(floats, 1.5 * 2**info.nmant + bias))
        bits = builder.shl(builder.bitcast(in_low_bits, integers), _constant(integers, info.nmant))
        return builder.bitcast(bits, floats)

    return vector(vector), generate


@intrinsic
def binary_exponent(_: Any, vector: Any) -> Any:
    """floor(log2(x)) for normal numbers above 0."""
    info = np.finfo(str(vector.dtype))

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers = _integers(vector)
        biased = builder.lshr(builder.bitcast(args[0], integers), _constant(integers, info.nmant))
        exponent = builder.sub(biased, _constant(integers, 1 - info.minexp))
        return builder.sitofp(exponent, vector.in_llvm())

    return vector(vector), generate


def _square_copier(into_tile: bool) -> Any:
    @intrinsic
    def copy(_: Any, tile: Any, flat: Any, starts: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
            lanes, index = Vector(tile.dtype).lanes, args[3].type
            rows, runs = [], []
            for i in range(lanes):
                rows.append(_row(context, builder, tile, args[0], builder.add(args[3], index(i))))
                start = builder.load(_element(context, builder, starts, args[2], index(i)))
                runs.append(
                    _vector_at(context, builder, flat, args[1], builder.add(start, args[3]))
                )
            vectors = [builder.load(pointer, align=4) for pointer in (runs if into_tile else rows)]
            # Swapping the off-diagonal blocks of every size transposes the square.
            for size in (2**power for power in range(lanes.bit_length() - 1)):
                low = [j + (lanes - size if j & size else 0) for j in range(lanes)]
                for i in (i for i in range(lanes) if not i & size):
                    pair = vectors[i], vectors[i + size]
                    vectors[i] = _shuffle(builder, *pair, low)
                    vectors[i + size] = _shuffle(builder, *pair, [j + size for j in low])
            for vector, pointer in zip(vectors, rows if into_tile else runs):
                builder.store(vector, pointer, align=4)

        return types.void(tile, flat, starts, types.intp), generate

    return copy


read_square = _square_copier(into_tile=True)
"""tile[first + i, lane] = flat[starts[lane] + first + i], for as many i as there are lanes."""

write_square = _square_copier(into_tile=False)
"""The reverse of `read_square`."""


@intrinsic
def swap_float_mode(_: Any, mode: Any) -> Any:
    """Set this thread's x86 floating-point control word and return the old one."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if not _IS_X86:
            return args[0]
        old, new = (cgutils.alloca_once_value(builder, args[0]) for _ in range(2))
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, word in (("stmxcsr", old), ("ldmxcsr", new)):
            call = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
            builder.call(call, [builder.bitcast(word, cgutils.voidptr_t)])
        return builder.load(old)

    return types.uint32(types.uint32), generate


FLUSH_DENORMALS = 0x9FC0
"""The default control word, but with denormals, which can be a hundred times slower, as zero."""
