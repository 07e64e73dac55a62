"""The small matrix product in which a factorisation spends its time.

Numba does not vectorise loops as short as a block's side, so the product is emitted as LLVM
vector code, with the whole result held in registers. LLVM lowers it for whichever CPU it runs on.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_FLAGS = ("contract", "nsz")


def _product(subtract: bool) -> Any:
    """An intrinsic `(block, values, target, left, right, count)` on values [n, b, b].

    It forms the sum over k < count of values[left + k]^T values[right + k], and subtracts it from
    values[target] or stores it there. The target may be one of the operands.
    """

    def typed(
        typing_context: Any, block: Any, values: Any, target: Any, left: Any, right: Any, count: Any
    ) -> Any:
        b = len(block)
        vector = ir.VectorType(ir.DoubleType(), b)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), b), None)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(values)(context, builder, arguments[1]).data
            target, left, right, count = arguments[2:]

            def advance(pointer: Any, index: Any, stride: int) -> Any:
                return builder.gep(pointer, [builder.mul(index, index.type(stride))])

            def as_row(pointer: Any) -> Any:
                return builder.bitcast(pointer, vector.as_pointer())

            target, left, right = (advance(data, index, b * b) for index in (target, left, right))
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(b)]
            with cgutils.for_range(builder, builder.mul(count, count.type(b))) as loop:
                weights = advance(left, loop.index, b)
                row = builder.load(as_row(advance(right, loop.index, b)), align=8)
                for i, total in enumerate(sums):
                    weight = builder.load(advance(weights, count.type(i), 1))
                    lanes = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
                    lanes = builder.shuffle_vector(lanes, lanes, lane_zero)
                    term = builder.fmul(lanes, row, flags=_FLAGS)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FLAGS), total)
            for i, total in enumerate(sums):
                pointer, result = as_row(advance(target, count.type(i), b)), builder.load(total)
                if subtract:
                    result = builder.fsub(builder.load(pointer, align=8), result)
                builder.store(result, pointer, align=8)
            return context.get_dummy_value()

        return types.void(block, values, types.intp, types.intp, types.intp, types.intp), emit

    return intrinsic(typed)


subtract_product = _product(subtract=True)
store_product = _product(subtract=False)
