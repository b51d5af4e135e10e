"""Single machine instructions that Numba has no spelling for. They can be called from kernels only."""

from collections.abc import Callable
from typing import Any

from beamsketch._kernels.jit import Deferred


def _instruction(emit: Callable[..., Any]) -> Any:
    """Makes a function of `emit(builder, *operands)`, which returns one unsigned 64-bit word."""

    def build(emit: Callable[..., Any]) -> Any:
        from numba import types
        from numba.extending import intrinsic

        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            plain = [
                context.make_array(kind)(context, builder, operand).data
                if isinstance(kind, types.Array)
                else operand
                for kind, operand in zip(signature.args, operands, strict=True)
            ]
            return emit(builder, *plain)

        def signature(*kinds: Any) -> Any:
            return types.uint64(*(kind if isinstance(kind, types.Array) else types.uint64 for kind in kinds))

        if emit.__code__.co_argcount == 2:
            return intrinsic(lambda _, a: (signature(a), generate))
        if emit.__code__.co_argcount == 3:
            return intrinsic(lambda _, a, b: (signature(a, b), generate))
        return intrinsic(lambda _, a, b, c: (signature(a, b, c), generate))

    return Deferred(emit, build)


@_instruction
def leading_zeros(builder: Any, word: Any) -> Any:
    """64 for zero."""
    from llvmlite import ir

    return builder.ctlz(word, ir.IntType(1)(0))


@_instruction
def trailing_zeros(builder: Any, word: Any) -> Any:
    """64 for zero."""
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
def load_word(builder: Any, data: Any, at: Any) -> Any:
    """The eight bytes from `data[at]` on, little-endian. The caller sees to it that they exist."""
    return builder.load(builder.bitcast(builder.gep(data, [at]), at.type.as_pointer()), align=1)


@_instruction
def prefetch(builder: Any, data: Any, at: Any) -> Any:
    """A hint that `data[at]` will soon be read. It need not exist."""
    from llvmlite import ir

    address, int32 = builder.gep(data, [at]), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(hint, [address, int32(0), int32(3), int32(1)])  # To read, into every cache, as data.
    return at


@_instruction
def store_word(builder: Any, data: Any, at: Any, word: Any) -> Any:
    """The reverse of `load_word`."""
    builder.store(word, builder.bitcast(builder.gep(data, [at]), at.type.as_pointer()), align=1)
    return word
