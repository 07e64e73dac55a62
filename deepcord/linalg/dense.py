"""Cholesky for an accelerator, where many dense factorisations at once cost less than a wait."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from deepcord.linalg.host import device_tensor
from deepcord.linalg.matrix import BlockMatrix
from deepcord.linalg.pattern import BlockPattern

# The matrices that are factorised together take about 2 GB.
_MOST_ENTRIES = 2**28


class _Layout:
    """Where the blocks go among `count` matrices of `side` block rows, one for each segment.

    Attributes:
        rows: [size] each block row's place among the count * side.
        groups: for the matrices that are taken together, their range, their blocks, and those
            blocks' places in them.
    """

    def __init__(self, pattern: BlockPattern, segments: Tensor, block_size: int) -> None:
        both = torch.cat([segments, pattern.lower.flatten()]).numpy(force=True)
        labels, lower = both[: pattern.size], both[pattern.size :].reshape(-1, 2)
        sizes, upload = np.bincount(labels), partial(device_tensor, device=segments.device)
        self.count, self.side = len(sizes), int(sizes.max())
        within = labels.argsort(kind="stable").argsort() - (sizes.cumsum() - sizes)[labels]
        rows = labels * self.side + within
        first, second = (np.concatenate([np.arange(pattern.size), ends]) for ends in lower.T)
        places, at_once = rows[first] * self.side + within[second], self.side**2
        together = max(_MOST_ENTRIES // (at_once * block_size**2), 1)
        self.rows, self.groups = upload(rows), []
        for start in range(0, self.count, together):
            blocks = np.flatnonzero(labels[first] // together == start // together)
            span = slice(start, start + together)
            self.groups.append((span, upload(blocks), upload(places[blocks] - start * at_once)))


_LAYOUTS: WeakKeyDictionary[BlockPattern, _Layout] = WeakKeyDictionary()


@torch.no_grad()
def solve_densely(matrix: BlockMatrix, segments: Tensor, rhs: Tensor) -> Tensor:
    """H^-1 rhs [size, b], and NaN on each segment that is not positive definite.

    No block may join two of the [size] `segments`, which are the same for every matrix of one
    pattern. No factor is kept, since a rollout's would not fit into memory.
    """
    pattern, b = matrix.pattern, matrix.block_size
    if pattern not in _LAYOUTS:
        _LAYOUTS[pattern] = _Layout(pattern, segments, b)
    layout = _LAYOUTS[pattern]
    side, padded = layout.side, rhs.new_zeros(layout.count * layout.side, b)
    padding = torch.ones_like(padded).index_fill_(0, layout.rows, 0).view(layout.count, -1)
    columns, parts = padded.index_copy(0, layout.rows, rhs).view(layout.count, -1, 1), []
    for span, blocks, places in layout.groups:
        count = len(columns[span])
        dense = rhs.new_zeros(count * side * side, b, b)
        dense.index_copy_(0, places, matrix.blocks.index_select(0, blocks))
        dense = dense.view(count, side, side, b, b).transpose(2, 3).reshape(count, side * b, -1)
        dense.diagonal(dim1=1, dim2=2).add_(padding[span])
        root, failed = torch.linalg.cholesky_ex(dense)
        half = torch.linalg.solve_triangular(root, columns[span], upper=False)
        solved = torch.linalg.solve_triangular(root.mT, half, upper=True)
        parts.append(solved.masked_fill(failed[:, None, None] > 0, torch.nan))
    return torch.cat(parts).reshape(-1, b).index_select(0, layout.rows)
