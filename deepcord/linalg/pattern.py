"""Where the non-zero blocks of a symmetric matrix are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from deepcord.errors import InputError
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
        if rows.ndim != 2 or rows.shape[1] != 2 or bool(((rows < -1) | (rows >= size)).any()):
            raise InputError(f"Block rows must have shape [m, 2] and lie in -1..{size - 1}.")
        rows = rows.long().masked_fill(rows[:, :1] == rows[:, 1:], -1)
        column, row = rows.amin(1), rows.amax(1)
        coupled = column >= 0
        codes, inverse = torch.unique((row * size + column)[coupled], return_inverse=True)
        slots = torch.full_like(row, -1)
        slots[coupled] = size + inverse
        return cls(size, rows, slots, torch.stack([codes // size, codes % size], dim=1))

    @property
    def block_count(self) -> int:
        """Number of stored blocks."""
        return self.size + len(self.lower)

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic Cholesky factorisation, shared by every matrix with this pattern."""
        return analyze(self.size, self.lower.cpu().numpy())

    @cached_property
    def components(self) -> Tensor:
        """[size], the connected component of each block row, numbered from 0."""
        row, column = self.lower.cpu().numpy().T
        links = scipy.sparse.coo_array((np.ones(len(row)), (row, column)), (self.size, self.size))
        labels = connected_components(links, directed=False)[1]
        return torch.as_tensor(labels, dtype=torch.long, device=self.lower.device)
