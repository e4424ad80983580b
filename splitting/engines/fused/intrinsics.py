"""The few operations that generated kernels need beyond plain arithmetic.

Kernels use raw pointers, which have no negative indices to check, and no fast-math: each
operation rounds as NumPy's does, so iterates do not depend on how a graph was cut into kernels.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import float32, float64, int64, uint8
from numba.core import cgutils, compiler, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

__all__ = [
    "accumulate",
    "drain",
    "float32",
    "float64",
    "int64",
    "keep_loops_rolled",
    "larger",
    "pointer",
    "row_function",
    "row_start",
    "select",
    "smaller",
    "uint8",
    "zeros_on_stack",
]

# What typing an intrinsic gives: its signature, and the function that writes its code.
Typed = tuple[Signature, Callable[..., ir.Value]]


@intrinsic
def pointer(_: object, address: types.Type, example: types.Type) -> Typed:
    """Return `address` as a pointer to values like `example`."""
    result = types.CPointer(example)  # type: ignore[attr-defined]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(int64, example), generate


@intrinsic
def row_start(
    _: object, table: types.Type, entry: types.Type, positions: types.Type, example: types.Type
) -> Typed:
    """Return a pointer from the address at `table[entry]`, the strides after it and `positions`."""
    result = types.CPointer(example)  # type: ignore[attr-defined]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        first = builder.gep(args[0], [args[1]])
        address = builder.load(first)
        for k, position in enumerate(cgutils.unpack_tuple(builder, args[2]), 1):
            stride = builder.load(cgutils.gep(builder, first, k))
            address = builder.add(address, builder.mul(position, stride))
        return builder.inttoptr(address, context.get_value_type(result))

    return result(table, int64, positions, example), generate


@intrinsic
def select(_: object, condition: types.Type, a: types.Type, b: types.Type) -> Typed:
    """Return `a if condition else b`, without a branch."""
    return a(types.boolean, a, a), lambda context, builder, signature, args: builder.select(*args)


def _extreme(comparison: str) -> Any:
    @intrinsic
    def extreme(_: object, a: types.Type, b: types.Type) -> Typed:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            a, b = args
            chosen = builder.select(builder.fcmp_ordered(comparison, b, a), b, a)
            return builder.select(builder.fcmp_unordered("uno", b, b), b, chosen)

        return a(a, a), generate

    return extreme


larger, smaller = _extreme(">"), _extreme("<")


@intrinsic
def accumulate(_: object, total: types.Type, a: types.Type, b: types.Type) -> Typed:
    """Return total + a·b in float64."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        # A product of two float32 is exact, so a fused multiply-add gives the same bits.
        flags = ("contract",) if a == float32 else ()
        factors = (context.cast(builder, factor, a, float64) for factor in args[1:])
        return builder.fadd(args[0], builder.fmul(*factors, flags=flags), flags=flags)

    return float64(float64, a, a), generate


@intrinsic(prefer_literal=True)
def zeros_on_stack(_: object, count: Any) -> Typed:
    """Return a pointer to `count` zeros, which last until the kernel returns."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        memory = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), count.literal_value))
        memory.align = 64
        cgutils.memset(builder, memory, ir.IntType(64)(8 * count.literal_value), 0)
        return builder.bitcast(memory, ir.DoubleType().as_pointer())

    return types.CPointer(float64)(count), generate  # type: ignore[attr-defined]


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def drain(lanes: Any, start: int, count: int) -> float:
    """Return the sum of `count` lanes, a power of two, by halving; and clear them."""
    while count > 1:
        count //= 2
        for k in range(start, start + count):
            lanes[k] += lanes[k + count]
            lanes[k + count] = 0.0
    keep_loops_rolled()
    total, lanes[start] = lanes[start], 0.0
    return total


@intrinsic
def call_kernel(
    _: object,
    address: types.Type,
    table: types.Type,
    numbers: types.Type,
    sums: types.Type,
    lo: types.Type,
    hi: types.Type,
) -> Typed:
    """Call the compiled kernel at `address`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 5)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(*[int64] * 6), generate


@intrinsic
def keep_loops_rolled(_: object) -> Typed:
    """Ask LLVM not to unroll the loops above, which costs compile time and long remainders."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        module = builder.module
        hints = ["llvm.loop.interleave.count", ir.IntType(32)(1)], ["llvm.loop.unroll.disable"]
        nodes = [module.add_metadata(hint) for hint in hints]
        loop = ir.MDValue(module, [], name=str(len(module.metadata)))
        loop.operands = (loop, *nodes)
        # The hints count on a branch that closes a loop, and are ignored on the others.
        for block in builder.function.blocks:
            if isinstance(block.terminator, ir.Branch):
                block.terminator.set_metadata("llvm.loop", loop)
        return context.get_dummy_value()

    return types.void(), generate


class _DistinctPointers(compiler.Compiler):
    """Promises that a row which is written is reached through one pointer only.

    Otherwise LLVM checks each pair of pointers at run time, and gives up when there are many.
    """

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def row_function(function: Callable[..., None]) -> Any:
    """Compile the innermost loop of a kernel."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(pipeline_class=_DistinctPointers, no_rewrites=True, **options)(function)
