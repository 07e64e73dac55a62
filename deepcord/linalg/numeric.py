"""Kernels of the supernodal block Cholesky factorisation H = L L^T.

`values` [n, b, b] holds the blocks of L as `Panels` lays them out, each one transposed, and the
diagonal ones inverted. A panel's row is then one contiguous operand for `subtract_product`.
`block` is `static_size(b)`.
"""

import numpy as np

from deepcord.compiled import kernel
from deepcord.linalg.simd import store_product, subtract_product, subtract_transposed
from deepcord.linalg.symbolic import Panels


@kernel
def scatter(
    block: tuple[int, ...],
    blocks: np.ndarray,
    size: int,
    targets: np.ndarray,
    flipped: np.ndarray,
    values: np.ndarray,
) -> None:
    """Copy a matrix into zeroed `values`, taking the symmetric part of its diagonal blocks."""
    b = len(block)
    for source in range(len(blocks)):
        target = targets[source]
        for i in range(b):
            for j in range(b):
                if source < size:
                    values[target, i, j] = 0.5 * (blocks[source, i, j] + blocks[source, j, i])
                elif flipped[source]:
                    values[target, i, j] = blocks[source, i, j]
                else:
                    values[target, i, j] = blocks[source, j, i]


@kernel
def eliminate(
    block: tuple[int, ...],
    panels: Panels,
    sources: tuple[int, int],
    targets: tuple[int, int, int],
    factorised: bool,
    values: np.ndarray,
) -> None:
    """Factorise the range of panels `sources` in place, unless they are already `factorised`.

    Each is subtracted from those later panels that are in the range `targets`, which has a step.
    """
    columns, row_starts, rows, block_starts, of_column = panels
    places = np.empty(len(of_column), dtype=np.int64)
    lowest, beyond, step = targets
    for panel in range(sources[0], sources[1]):
        width, top = columns[panel + 1] - columns[panel], row_starts[panel]
        height, base = row_starts[panel + 1] - top, block_starts[panel]

        # Columns go in the outer loop, so that consecutive products do not wait for each other.
        for j in range(0 if factorised else width):
            pivot_row = base + j * width
            if j > 0:
                for i in range(j, height):
                    row = base + i * width
                    subtract_product(block, values, values, row + j, pivot_row, row, j)
            _invert_root(block, values, pivot_row + j)
            for i in range(j + 1, height):
                entry = base + i * width + j
                store_product(block, values, values, entry, pivot_row + j, entry, 1)

        # The rows begin..end of this panel are columns of one later panel, which they update.
        begin = width
        while begin < height:
            later = of_column[rows[top + begin]]
            later_width = columns[later + 1] - columns[later]
            end = begin
            while end < height and rows[top + end] < columns[later + 1]:
                places[end] = rows[top + end] - columns[later]
                end += 1
            cursor = row_starts[later]
            wanted = lowest <= later < beyond and (later - lowest) % step == 0
            for i in range(begin, height if wanted else begin):
                while rows[cursor] != rows[top + i]:
                    cursor += 1
                target = block_starts[later] + (cursor - row_starts[later]) * later_width
                row = base + i * width
                for j in range(begin, min(i + 1, end)):
                    entry = target + places[j]
                    subtract_product(block, values, values, entry, base + j * width, row, width)
            begin = end


@kernel
def _invert_root(block: tuple[int, ...], values: np.ndarray, at: int) -> None:
    """Replace values[at] = U^T U by U^-1, with NaN from the first pivot that is not positive."""
    b = len(block)
    for i in range(b):
        pivot = values[at, i, i]
        for k in range(i):
            pivot -= values[at, k, i] * values[at, k, i]
        scale = 1.0 / np.sqrt(pivot) if 0.0 < pivot < np.inf else np.nan
        values[at, i, i] = scale
        for j in range(i + 1, b):
            total = values[at, i, j]
            for k in range(i):
                total -= values[at, k, i] * values[at, k, j]
            values[at, i, j] = total * scale
            values[at, j, i] = 0.0
    for j in range(b):
        for i in range(j):
            total = 0.0
            for k in range(i, j):
                total -= values[at, i, k] * values[at, k, j]
            values[at, i, j] = total * values[at, j, j]


@kernel
def forward(
    block: tuple[int, ...], panels: Panels, count: int, values: np.ndarray, x: np.ndarray
) -> None:
    """x <- L^-1 x in place, for x [size, b]. Columns after `count` panels act as the identity."""
    columns, row_starts, rows, block_starts, _ = panels
    for panel in range(count):
        first, top = columns[panel], row_starts[panel]
        width = columns[panel + 1] - first
        for i in range(row_starts[panel + 1] - top):
            row, entry = rows[top + i], block_starts[panel] + i * width
            subtract_product(block, values, x, row, first, entry, min(i, width))
            if i < width:
                store_product(block, values, x, row, row, entry + i, 1)


@kernel
def backward(
    block: tuple[int, ...], panels: Panels, count: int, values: np.ndarray, x: np.ndarray
) -> None:
    """x <- L^-T x in place: the transpose of `forward`."""
    b = len(block)
    columns, row_starts, rows, block_starts, _ = panels
    for panel in range(count - 1, -1, -1):
        first, top = columns[panel], row_starts[panel]
        width = columns[panel + 1] - first
        for i in range(row_starts[panel + 1] - top - 1, -1, -1):
            row, entry = rows[top + i], block_starts[panel] + i * width
            if i < width:
                for c in range(b):
                    total = 0.0
                    for r in range(c, b):
                        total += values[entry + i, c, r] * x[row, r]
                    x[row, c] = total
            subtract_transposed(block, values, x, first, row, entry, min(i, width))
