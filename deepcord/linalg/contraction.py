"""The Galerkin product T^T H T, where T merges block rows through one small matrix each."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernel, static_size
from deepcord.linalg.matrix import BlockMatrix
from deepcord.linalg.pattern import BlockPattern


class Contraction:
    """The analysis for substituting x_i = B_i z[targets[i]] in matrices of one pattern.

    The first `plain` rows have B_i = 1. Rows that share a target must not be coupled. It runs on
    the CPU, and records no gradients.

    Attributes:
        pattern: that of the contracted matrix.
    """

    def __init__(self, source: BlockPattern, targets: NDArray[np.int64], plain: int) -> None:
        lower = source.lower.numpy()
        size = int(targets.max(initial=-1)) + 1
        self.pattern = BlockPattern.from_pairs(size, torch.from_numpy(targets[lower]))
        diagonal = np.arange(source.size).repeat(2).reshape(-1, 2)
        entries = np.concatenate([diagonal, lower])
        self._flipped = targets[entries[:, 0]] < targets[entries[:, 1]]
        self._slots = np.concatenate([targets, self.pattern.slots.numpy()])
        self._bases = entries - plain

    def __call__(self, blocks: Tensor, bases: Tensor) -> BlockMatrix:
        """Contract a matrix with these `blocks`, given the [size - plain, b, b] matrices B_i."""
        b = blocks.shape[-1]
        result = np.zeros((self.pattern.block_count, b, b))
        source, maps = (tensor.detach().contiguous().numpy() for tensor in (blocks, bases))
        _contract(static_size(b), source, maps, self._bases, self._slots, self._flipped, result)
        return BlockMatrix(self.pattern, torch.from_numpy(result))


@kernel
def _contract(
    block: tuple[int, ...],
    blocks: np.ndarray,
    bases: np.ndarray,
    base_of: np.ndarray,
    slots: np.ndarray,
    flipped: np.ndarray,
    result: np.ndarray,
) -> None:
    b = len(block)
    right = np.empty((b, b))
    for index in range(len(blocks)):
        row, column = base_of[index, 0], base_of[index, 1]
        for i in range(b):
            for j in range(b):
                total = blocks[index, i, j]
                if column >= 0:
                    total = 0.0
                    for k in range(b):
                        total += blocks[index, i, k] * bases[column, k, j]
                right[i, j] = total
        for i in range(b):
            for j in range(b):
                total = right[i, j]
                if row >= 0:
                    total = 0.0
                    for k in range(b):
                        total += bases[row, k, i] * right[k, j]
                if flipped[index]:
                    result[slots[index], j, i] += total
                else:
                    result[slots[index], i, j] += total
