"""A preconditioner in plain torch that solves the odometry chains exactly."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.linalg.matrix import BlockMatrix


class TridiagonalPreconditioner:
    """The inverse of the block-tridiagonal part of H, by cyclic reduction.

    Each level eliminates the even rows, all at once, so building it and applying it both take
    log2(size) batched steps on the matrix's device.

    The tridiagonal part of a sum of edge terms is positive definite whenever the sum is. For any
    other matrix, a row with a bad pivot is cut loose, which keeps the preconditioner positive
    definite and stops NaN from reaching the robot whose rows come next.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        size, blocks = matrix.pattern.size, matrix.blocks.detach()
        row, column = matrix.pattern.lower.unbind(1)
        adjacent = (row == column + 1)[:, None, None]
        diagonal = blocks[:size]
        # below[i] = H[i + 1, i], with a zero block at the end.
        below = torch.zeros_like(diagonal).index_add(0, column, blocks[size:].where(adjacent, 0.0))

        self._levels: list[tuple[Tensor, Tensor, Tensor]] = []
        while len(diagonal) > 0:
            odd = len(diagonal) // 2
            inverse, usable = _inverse(diagonal[0::2])
            below = _finite(below)
            to_next, to_previous = below[0::2], _shift_down(below[1::2].mT, len(inverse))
            next_gain = _finite(to_next @ inverse).where(usable, 0.0)
            previous_gain = _finite(to_previous @ inverse).where(usable, 0.0)
            self._levels.append((inverse, next_gain, previous_gain))
            diagonal = diagonal[1::2] - (next_gain @ to_next.mT)[:odd]
            diagonal = diagonal - _shift_up(previous_gain @ to_previous.mT, odd)
            below = -_shift_up(next_gain @ to_previous.mT, odd)

    def solve(self, rhs: Tensor) -> Tensor:
        """Apply the preconditioner to rhs [size, b]. Entries that are not finite count as zero."""
        x, evens = _finite(rhs)[..., None], []
        for _, next_gain, previous_gain in self._levels:
            even, odd = x[0::2], x[1::2]
            evens.append(even)
            x = odd - (next_gain @ even)[: len(odd)] - _shift_up(previous_gain @ even, len(odd))
        for inverse, next_gain, previous_gain in reversed(self._levels):
            even = inverse @ evens.pop()
            even = even - next_gain.mT @ _resize(x, len(even))
            even = even - previous_gain.mT @ _shift_down(x, len(even))
            merged = x.new_empty(len(even) + len(x), *x.shape[1:])
            merged[0::2], merged[1::2] = even, x
            x = merged
        return x[..., 0]


def _inverse(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, or identities, and a mask [n, 1, 1] of the positive definite blocks."""
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
    root, info = torch.linalg.cholesky_ex(blocks)
    usable = ((info == 0) & root.isfinite().flatten(1).all(1))[:, None, None]
    inverse_root = torch.linalg.solve_triangular(
        root.where(usable, identity), identity, upper=False
    )
    return inverse_root.mT @ inverse_root, usable


def _finite(x: Tensor) -> Tensor:
    return x.nan_to_num(0.0, 0.0, 0.0)


def _resize(blocks: Tensor, length: int) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, 0, 1))[:length]


def _shift_up(blocks: Tensor, length: int) -> Tensor:
    """result[i] = blocks[i + 1], or zero past the end."""
    return _resize(blocks[1:], length)


def _shift_down(blocks: Tensor, length: int) -> Tensor:
    """result[i] = blocks[i - 1], or zero before the start."""
    return pad(blocks, (0, 0, 0, 0, 1, 0))[:length]
