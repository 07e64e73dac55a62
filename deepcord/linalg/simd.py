"""The small products in which a factorisation and its solves spend their time.

Numba does not vectorise loops as short as a block's side, so these are emitted as LLVM vector
code that accumulates in registers. LLVM lowers it for whichever CPU it runs on.

Each takes `(block, values, x, target, left, right, count)`, with `block = static_size(b)` and
C-contiguous float64 arrays `values` [n, b, b] and `x` [n, b] or [n, b, b]. Over k < count:

    subtract_product      x[target] -= sum of x[left + k]^T values[right + k]
    store_product         x[target]  = the same sum; the target may be one of its operands
    subtract_transposed   x[target + k] -= values[right + k] x[left], for x [n, b] only
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_FLAGS = ("contract", "nsz", "reassoc")


class _Rows:
    """Emits operations on rows of b doubles, each held as a list of vectors.

    The vectors have 4, 2 or 1 lanes: LLVM carries any other width through a loop as scalars,
    which is several times slower.
    """

    def __init__(self, builder: Any, b: int) -> None:
        self.builder, self.b = builder, b
        widths = [4] * (b // 4) + [width for width in (2, 1) if b & width]
        self.types = [ir.VectorType(ir.DoubleType(), width) for width in widths]

    def advance(self, pointer: Any, index: Any, stride: int = 1) -> Any:
        index = cgutils.intp_t(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [self.builder.mul(index, index.type(stride))])

    def loop(self, block_count: Any) -> Any:
        """A loop over the rows of so many blocks."""
        return cgutils.for_range(
            self.builder, self.builder.mul(block_count, cgutils.intp_t(self.b))
        )

    def pieces(self, pointer: Any, row: Any) -> list[Any]:
        pointer, pieces = self.advance(pointer, row, self.b), []
        for vector in self.types:
            pieces.append(self.builder.bitcast(pointer, vector.as_pointer()))
            pointer = self.advance(pointer, vector.count)
        return pieces

    def load(self, pointer: Any, row: Any) -> list[Any]:
        return [self.builder.load(piece, align=8) for piece in self.pieces(pointer, row)]

    def times(self, scalar: Any, piece: Any) -> Any:
        lanes = self.builder.insert_element(piece.type(None), scalar, cgutils.int32_t(0))
        first = ir.VectorType(cgutils.int32_t, piece.type.count)(None)
        return self.builder.fmul(
            self.builder.shuffle_vector(lanes, lanes, first), piece, "", _FLAGS
        )

    def dot(self, first: list[Any], second: list[Any]) -> Any:
        products = [
            self.builder.fmul(*pair, "", _FLAGS) for pair in zip(first, second, strict=True)
        ]
        terms = [
            self.builder.extract_element(product, cgutils.int32_t(lane))
            for product in products
            for lane in range(product.type.count)
        ]
        return reduce(partial(self.builder.fadd, flags=_FLAGS), terms)


def _emit_product(
    rows: _Rows, height: int, target: Any, left: Any, right: Any, count: Any, *, subtract: bool
) -> None:
    builder = rows.builder
    sums = [
        [cgutils.alloca_once_value(builder, vector(None)) for vector in rows.types]
        for _ in range(height)
    ]
    with rows.loop(count) as loop:
        weights, row = rows.advance(left, loop.index, height), rows.load(right, loop.index)
        for i in range(height):
            weight = builder.load(rows.advance(weights, i))
            for total, piece in zip(sums[i], row, strict=True):
                term = rows.times(weight, piece)
                builder.store(builder.fadd(builder.load(total), term, flags=_FLAGS), total)
    for i in range(height):
        for total, pointer in zip(sums[i], rows.pieces(target, i), strict=True):
            result = builder.load(total)
            if subtract:
                result = builder.fsub(builder.load(pointer, align=8), result)
            builder.store(result, pointer, align=8)


def _emit_transposed(
    rows: _Rows, height: int, target: Any, left: Any, right: Any, count: Any
) -> None:
    builder, vector = rows.builder, rows.load(left, 0)
    with rows.loop(count) as loop:
        entry = rows.advance(target, loop.index)
        product = rows.dot(rows.load(right, loop.index), vector)
        builder.store(builder.fsub(builder.load(entry), product), entry)


def _as_intrinsic(emit: Callable[..., None]) -> Any:
    """Wrap `emit`, which gets pointers where the kernel passes arrays and indices."""

    def typed(
        _: Any, block: Any, values: Any, x: Any, target: Any, left: Any, right: Any, count: Any
    ) -> Any:
        if not all(array.dtype == types.float64 and array.layout == "C" for array in (values, x)):
            return None
        b = len(block)
        height = b if x.ndim == 3 else 1

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            rows = _Rows(builder, b)
            values_data = context.make_array(values)(context, builder, arguments[1]).data
            x_data = context.make_array(x)(context, builder, arguments[2]).data
            target, left = (rows.advance(x_data, index, height * b) for index in arguments[3:5])
            right = rows.advance(values_data, arguments[5], b * b)
            emit(rows, height, target, left, right, arguments[6])
            return context.get_dummy_value()

        return types.void(block, values, x, *[types.intp] * 4), generate

    return intrinsic(typed)


subtract_product = _as_intrinsic(partial(_emit_product, subtract=True))
store_product = _as_intrinsic(partial(_emit_product, subtract=False))
subtract_transposed = _as_intrinsic(_emit_transposed)
