"""A linear solve that autograd can pass through without recording the solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from deepcord.errors import InputError
from deepcord.linalg.cholesky import factorize
from deepcord.linalg.conjugate_gradient import pcg
from deepcord.linalg.dense import solve_densely
from deepcord.linalg.matrix import BlockMatrix, check_vector
from deepcord.linalg.pattern import BlockPattern
from deepcord.linalg.tridiagonal import TridiagonalPreconditioner

METHODS = ("cholesky", "pcg")


def solve(
    matrix: BlockMatrix,
    rhs: Tensor,
    segments: Tensor | None = None,
    method: str = "cholesky",
    *,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
) -> Tensor:
    """x = H^-1 rhs for rhs [size, b], differentiable in `rhs` and in `matrix.blocks`.

    The backward pass is one more solve with the same factor or preconditioner (the paper's
    Theorem 1): with H z = dL/dx, dL/drhs = z and dL/dH = -z x^T, kept only on the pattern.

    Args:
        segments, tolerance, max_iterations: As in `pcg`.
        method: "cholesky", which is sparse on the host and dense on another device, or "pcg".

    Returns:
        x [size, b]. The rows of a component that failed are NaN, and pass on no gradient.
    """
    if method not in METHODS:
        raise InputError(f"Unknown linear solver {method!r}. Choose cholesky or pcg.")
    size = matrix.pattern.size
    check_vector(rhs, size, matrix.block_size)
    inverse: Callable[[Tensor], Tensor]
    if method == "cholesky" and rhs.is_cpu:
        inverse = factorize(matrix).solve
    elif method == "cholesky":
        labels = matrix.pattern.components if segments is None else segments
        inverse = partial(
            solve_densely, BlockMatrix(matrix.pattern, matrix.blocks.detach()), labels
        )
    else:
        blocks = matrix.blocks.detach().clone()
        blocks[:size] = (blocks[:size] + blocks[:size].mT) / 2
        symmetric = BlockMatrix(matrix.pattern, blocks)
        inverse = partial(
            pcg,
            symmetric,
            preconditioner=TridiagonalPreconditioner(symmetric),
            segments=segments,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
    if not torch.is_grad_enabled():
        return inverse(rhs)
    return _ImplicitSolve.apply(matrix.blocks, rhs, matrix.pattern, inverse)


class _ImplicitSolve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        blocks: Tensor,
        rhs: Tensor,
        pattern: BlockPattern,
        inverse: Callable[[Tensor], Tensor],
    ) -> Tensor:
        x = inverse(rhs)
        ctx.pattern, ctx.inverse = pattern, inverse
        ctx.save_for_backward(x)
        return x

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        (x,) = ctx.saved_tensors
        # One failed robot must not turn the gradient of weights shared by all robots into NaN.
        failed = x.isnan()
        x, z = x.masked_fill(failed, 0.0), ctx.inverse(gradient).masked_fill(failed, 0.0)
        if not ctx.needs_input_grad[0]:
            return None, z, None, None
        row, column = ctx.pattern.lower.unbind(1)
        diagonal = z[:, :, None] * x[:, None, :]
        # A stored off-diagonal block stands for two blocks of H.
        below = z[row, :, None] * x[column, None, :] + x[row, :, None] * z[column, None, :]
        return -torch.cat([(diagonal + diagonal.mT) / 2, below]), z, None, None
