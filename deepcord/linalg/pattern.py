"""Where the non-zero blocks of a symmetric matrix are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.linalg.adjacency import label_components
from deepcord.linalg.host import device_tensor
from deepcord.linalg.symbolic import Analysis, analyze


@dataclass(frozen=True, eq=False)
class BlockPattern:
    """The structure of a matrix with one block row for each free node of a graph.

    Blocks are numbered with the `size` diagonal blocks first, then those of `lower`.

    Attributes:
        size: Number of block rows.
        rows: [m, 2], the block rows of each edge's ends, -1 for an end that is held.
        slots: [m], the number of each edge's off-diagonal block, -1 if it has none.
        lower: [block_count - size, 2], (row, column) of each off-diagonal block, row > column.
    """

    size: int
    rows: Tensor
    slots: Tensor
    lower: Tensor

    @classmethod
    def from_pairs(cls, size: int, rows: Tensor) -> BlockPattern:
        """The pattern of edges `rows` [m, 2]. An edge with two equal rows counts as held."""
        ends = rows.cpu().numpy().astype(np.int64)
        if ends.ndim != 2 or ends.shape[1] != 2 or ((ends < -1) | (ends >= size)).any():
            raise InputError(f"Block rows must have shape [m, 2] and lie in -1..{size - 1}.")
        ends[ends[:, 0] == ends[:, 1]] = -1
        column, row = np.minimum(*ends.T), np.maximum(*ends.T)
        coupled = column >= 0
        codes, inverse = np.unique((row * size + column)[coupled], return_inverse=True)
        slots = np.full_like(row, -1)
        slots[coupled] = size + inverse
        arrays = ends, slots, np.column_stack(np.divmod(codes, size))
        return cls(size, *(device_tensor(array, rows.device) for array in arrays))

    @classmethod
    def holding(cls, held: NDArray[np.bool_], edges: Tensor) -> BlockPattern:
        """With a block row for each node, which is empty for the [n] `held` ones."""
        rows = np.where(held, -1, np.arange(len(held)))
        return cls.from_pairs(len(held), device_tensor(rows, edges.device)[edges])

    @property
    def block_count(self) -> int:
        """Number of stored blocks."""
        return self.size + self.lower.shape[0]

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic Cholesky factorisation, shared by every matrix with this pattern."""
        return analyze(self.size, self.lower.cpu().numpy())

    @cached_property
    def components(self) -> Tensor:
        """[size], the connected component of each block row, numbered from 0."""
        labels = label_components(self.size, self.lower.cpu().numpy())
        return device_tensor(labels, self.lower.device)
