"""A cache hint for compiled loops that jump about in a large graph."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1


def prefetch(array: Any, index: int) -> None:
    """Start to load array[index]. Any index is safe, because nothing is read from it."""


@intrinsic
def _llvm_prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        options = [word(option) for option in (_READ, _KEEP_IN_ALL_CACHES, _DATA)]
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *options])
        return context.get_dummy_value()

    return types.none(array, index), generate


@overload(prefetch, inline="always")
def _compiled_prefetch(array: Any, index: Any) -> Any:
    def call(array: Any, index: Any) -> None:
        _llvm_prefetch(array, index)  # type: ignore[call-arg]  # Numba adds the first.

    return call
