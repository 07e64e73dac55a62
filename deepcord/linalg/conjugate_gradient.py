"""Preconditioned conjugate gradients for many independent systems at once."""

from typing import Protocol

import torch
from torch import Tensor

from deepcord.linalg.matrix import BlockMatrix, check_vector


class Preconditioner(Protocol):
    """A positive definite approximation of H^-1, such as a fresh or an old `Factor`."""

    def solve(self, rhs: Tensor) -> Tensor:
        """Apply it to rhs [size, b]."""
        ...


@torch.no_grad()
def pcg(
    matrix: BlockMatrix,
    rhs: Tensor,
    preconditioner: Preconditioner,
    segments: Tensor | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
) -> Tensor:
    """Solve H x = rhs [size, b] from x = 0. It records no gradients: `solve` does that.

    Args:
        segments: [size], the robot of each row; by default its connected component. No block may
            join two segments. Each has its own step lengths and stops by itself.
        tolerance: A segment stops once |rhs - H x| <= tolerance * |rhs| over its rows.
        max_iterations: Segments still running after so many steps return their last iterate.

    Returns:
        x [size, b], NaN on each segment that met NaN or a direction of non-positive curvature.
    """
    check_vector(rhs, matrix.pattern.size, matrix.block_size)
    if len(rhs) == 0:
        return rhs.clone()
    labels = matrix.pattern.components if segments is None else segments
    zeros = rhs.new_zeros(int(labels.max()) + 1)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        """Each segment's inner product, repeated on its rows as [size, 1]."""
        return zeros.index_add(0, labels, (a * b).sum(1))[labels, None]

    x, direction, residual = torch.zeros_like(rhs), torch.zeros_like(rhs), rhs
    squared_norm = dot(rhs, rhs)
    goal = tolerance**2 * squared_norm
    failed = ~squared_norm.isfinite()
    previous_alignment = torch.ones_like(goal)
    for _ in range(max_iterations):
        running = ~failed & (squared_norm > goal)
        if not running.any():
            break
        preconditioned = preconditioner.solve(residual)
        alignment = dot(residual, preconditioned)
        direction = preconditioned + alignment / previous_alignment * direction
        image = matrix @ direction
        curvature = dot(direction, image)
        failed |= running & ~((curvature > 0) & curvature.isfinite())
        running &= ~failed
        step = alignment / curvature
        x = torch.where(running, x + step * direction, x)
        residual = torch.where(running, residual - step * image, residual)
        squared_norm, previous_alignment = dot(residual, residual), alignment
    return x.masked_fill(failed, torch.nan)
