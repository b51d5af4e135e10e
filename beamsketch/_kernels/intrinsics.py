"""Single machine instructions that Numba does not offer. They can be called from kernels only."""

from collections.abc import Callable
from typing import Any

from beamsketch._kernels.jit import CHECKS_BOUNDS, U8, Deferred, MutU8, Word, build_inline, inline, signed


def _instruction(emit: Callable[..., Any]) -> Any:
    """Turns `emit(builder, *operands)`, which writes LLVM instructions, into a function for kernels.

    An array arrives as the address of its first item. Every other operand, and the result, is an unsigned
    64-bit integer.
    """

    def build(emit: Callable[..., Any]) -> Any:
        from numba import types
        from numba.core.cgutils import create_struct_proxy
        from numba.extending import intrinsic

        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            plain = [
                create_struct_proxy(kind)(context, builder, value=operand).data
                if isinstance(kind, types.Array)
                else operand
                for kind, operand in zip(signature.args, operands, strict=True)
            ]
            return emit(builder, *plain)

        def signature(*kinds: Any) -> Any:
            return types.uint64(*(kind if isinstance(kind, types.Array) else types.uint64 for kind in kinds))

        # Numba needs a fixed number of parameters, and a `Deferred` can stand only for a compiled function.
        if emit.__code__.co_argcount == 2:
            unary = intrinsic(lambda _, a: (signature(a), generate))
            return build_inline(lambda a: unary(a))
        if emit.__code__.co_argcount == 3:
            binary = intrinsic(lambda _, a, b: (signature(a, b), generate))
            return build_inline(lambda a, b: binary(a, b))
        ternary = intrinsic(lambda _, a, b, c: (signature(a, b, c), generate))
        return build_inline(lambda a, b, c: ternary(a, b, c))

    return Deferred(emit, build)


@_instruction
def leading_zeros(builder: Any, word: Any) -> Any:
    """The number of zero bits above the highest one bit, or 64 if the word is zero."""
    from llvmlite import ir

    return builder.ctlz(word, ir.IntType(1)(0))


@_instruction
def trailing_zeros(builder: Any, word: Any) -> Any:
    """The number of zero bits below the lowest one bit, or 64 if the word is zero."""
    from llvmlite import ir

    return builder.cttz(word, ir.IntType(1)(0))


@_instruction
def multiply_high(builder: Any, a: Any, b: Any) -> Any:
    """The upper half of the 128-bit product."""
    from llvmlite import ir

    wide = ir.IntType(128)
    product = builder.mul(builder.zext(a, wide), builder.zext(b, wide))
    return builder.trunc(builder.lshr(product, wide(64)), a.type)


@_instruction
def _load(builder: Any, data: Any, at: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(data, [at]), at.type.as_pointer()), align=1)


@_instruction
def prefetch(builder: Any, data: Any, at: Any) -> Any:
    """A hint that `data[at]` will soon be read. It reads nothing, so `at` may be out of bounds."""
    from llvmlite import ir

    address, int32 = builder.gep(data, [at]), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(hint, [address, int32(0), int32(3), int32(1)])  # To read, into every cache, as data.
    return at


@_instruction
def _store(builder: Any, data: Any, at: Any, word: Any) -> Any:
    builder.store(word, builder.bitcast(builder.gep(data, [at]), at.type.as_pointer()), align=1)
    return word


@inline
def _check_word(data: U8, at: int) -> None:
    if signed(at) < 0 or (len(data) - signed(at)) * data.itemsize < 8:
        raise IndexError("a word is out of bounds")


@inline
def _checked_load(data: U8, at: int) -> Word:
    _check_word(data, at)
    return _load(data, at)


@inline
def _checked_store(data: MutU8, at: int, word: Word) -> Word:
    _check_word(data, at)
    return _store(data, at, word)


# Numba's own bounds checks do not see these two, so they have checks of their own under the same switch.
load_word: Any = _checked_load if CHECKS_BOUNDS else _load
"""`load_word(data, at)` gives the eight bytes from `data[at]` on, little-endian. All eight must exist."""
store_word: Any = _checked_store if CHECKS_BOUNDS else _store
"""`store_word(data, at, word)` writes the eight bytes that `load_word` would read."""
