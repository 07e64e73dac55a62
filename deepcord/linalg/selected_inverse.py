"""The blocks of H^-1 where H has any, by Takahashi's recurrence on the pattern of the factor.

With M_k = L_kj L_jj^-1 over the rows k below column j, the inverse Z has
Z_ij = -sum of Z_ik M_k, and Z_jj = L_jj^-T L_jj^-1 - sum of M_k^T Z_kj.
"""

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel, static_size
from deepcord.linalg.cholesky import Factor
from deepcord.linalg.simd import store_product, subtract_product
from deepcord.linalg.symbolic import Panels


def selected_inverse(factor: Factor, count: int | None = None) -> Tensor:
    """[count, b, b] the first blocks of a `BlockMatrix`, in a few factorisations' time."""
    analysis, values = factor.pattern.analysis, factor.values.copy()
    tallest = int(np.diff(analysis.panels.row_starts).max(initial=0))
    _invert(static_size(values.shape[-1]), analysis.panels, tallest, values)
    blocks, flipped = values[analysis.targets[:count]], analysis.flipped[:count, None, None]
    return torch.from_numpy(np.where(flipped, blocks, blocks.swapaxes(1, 2)))


@kernel
def _invert(block: tuple[int, ...], panels: Panels, tallest: int, values: np.ndarray) -> None:
    """Replace each block of L by the transpose of that of Z, from the last panel to the first."""
    b = len(block)
    columns, row_starts, _, block_starts, _ = panels
    # Z_ki over one panel's rows is dense[i * height + k]. `work` has the M_k, and one result.
    dense, work = np.empty((tallest * tallest, b, b)), np.empty((tallest + 1, b, b))
    root = np.empty((1, b, b))
    for panel in range(len(columns) - 2, -1, -1):
        width, base = columns[panel + 1] - columns[panel], block_starts[panel]
        height = row_starts[panel + 1] - row_starts[panel]
        _gather(block, panels, panel, values, dense)
        for j in range(width - 1, -1, -1):
            _copy(block, values, base + j * width + j, root, 0, True)
            for k in range(j + 1, height):
                _copy(block, values, base + k * width + j, work, k, False)
                store_product(block, root, work, k, k, 0, 1)
            for i in range(height - 1, j - 1, -1):
                if i == j:
                    _copy(block, root, 0, work, tallest, False)
                    store_product(block, root, work, tallest, tallest, 0, 1)
                else:
                    work[tallest] = 0.0
                subtract_product(
                    block, dense, work, tallest, j + 1, i * height + j + 1, height - j - 1
                )
                _copy(block, work, tallest, values, base + i * width + j, False)
                _copy(block, work, tallest, dense, j * height + i, True)
                _copy(block, work, tallest, dense, i * height + j, False)


@kernel
def _gather(
    block: tuple[int, ...], panels: Panels, panel: int, values: np.ndarray, dense: np.ndarray
) -> None:
    """Z among the rows below a panel's own, which later panels hold."""
    columns, row_starts, rows, block_starts, of_column = panels
    top, height = row_starts[panel], row_starts[panel + 1] - row_starts[panel]
    for k in range(columns[panel + 1] - columns[panel], height):
        later = of_column[rows[top + k]]
        width, place = columns[later + 1] - columns[later], rows[top + k] - columns[later]
        cursor = row_starts[later]
        for i in range(k, height):
            while rows[cursor] != rows[top + i]:
                cursor += 1
            source = block_starts[later] + (cursor - row_starts[later]) * width + place
            _copy(block, values, source, dense, k * height + i, True)
            _copy(block, values, source, dense, i * height + k, False)


@kernel
def _copy(
    block: tuple[int, ...], source: np.ndarray, p: int, target: np.ndarray, q: int, transposed: bool
) -> None:
    for i in range(len(block)):
        for j in range(len(block)):
            target[q, i, j] = source[p, j, i] if transposed else source[p, i, j]
