"""Partial factorisation: the Schur complement onto a set of kept rows K, eliminating the rest I."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.errors import InputError
from deepcord.linalg import numeric
from deepcord.linalg.cholesky import factor_values, substitute
from deepcord.linalg.matrix import BlockMatrix, check_vector
from deepcord.linalg.pattern import BlockPattern
from deepcord.linalg.symbolic import analyze, locate


class Elimination:
    """The analysis for reducing matrices with one pattern onto the rows `keep` (bool [size]).

    Attributes:
        kept: The kept block rows, ascending.
        schur_pattern: The structurally non-zero blocks of the Schur complement, over `kept`.
    """

    def __init__(self, pattern: BlockPattern, keep: np.ndarray) -> None:
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (pattern.size,):
            raise InputError(f"`keep` must be a boolean mask of the {pattern.size} block rows.")
        self.pattern = pattern
        self.kept = np.flatnonzero(keep)
        self.analysis = analyze(pattern.size, pattern.lower.cpu().numpy(), keep)

        panels, kept = self.analysis.panels, np.arange(len(self.kept))
        eliminated = pattern.size - len(kept)
        starts = panels.row_starts[self.analysis.eliminated_panels :]
        rows, columns = panels.rows[starts[0] :] - eliminated, np.repeat(kept, np.diff(starts))
        pairs = torch.from_numpy(np.column_stack([rows, columns])[rows != columns])
        self.schur_pattern = BlockPattern.from_pairs(len(kept), pairs.to(pattern.lower.device))
        entries = np.vstack([np.column_stack([kept, kept]), self.schur_pattern.lower.cpu().numpy()])
        self._schur_sources = locate(panels, *(eliminated + entries.T))

    def reduce(self, matrix: BlockMatrix, rhs: Tensor) -> Reduction:
        """Eliminate I from H x = rhs [size, b]. NaN where H_II is not positive definite."""
        pattern = matrix.pattern
        if pattern is not self.pattern and not (
            pattern.size == self.pattern.size and torch.equal(pattern.lower, self.pattern.lower)
        ):
            raise InputError("The matrix has another pattern. Build an Elimination for that one.")
        values = factor_values(self.analysis, matrix)
        blocks = torch.from_numpy(values.take(self._schur_sources, axis=0)).mT.contiguous()
        schur = BlockMatrix(self.schur_pattern, blocks.to(matrix.blocks))
        return Reduction(self, values, schur, rhs)


class Reduction:
    """A system reduced onto its kept rows. The matrix counts as a constant for autograd.

    Attributes:
        schur: H_KK - H_KI H_II^-1 H_IK.
        rhs: [kept, b], b_K - H_KI H_II^-1 b_I, differentiable in b.
    """

    def __init__(
        self, elimination: Elimination, values: np.ndarray, schur: BlockMatrix, rhs: Tensor
    ) -> None:
        self._basis = _Basis(elimination, values)
        self.schur = schur
        self.rhs = _apply(rhs, self._basis.restrict, self._basis.extend)

    def extend(self, y: Tensor) -> Tensor:
        """[size, b]: y [kept, b] on the kept rows, -H_II^-1 H_IK y elsewhere. Differentiable."""
        check_vector(y, self.schur.pattern.size, self.schur.block_size)
        return _apply(y, self._basis.extend, self._basis.restrict)


class _Basis:
    """P = [-H_II^-1 H_IK; 1]. Apart from Reduction, so that autograd holds no reference cycle."""

    def __init__(self, elimination: Elimination, values: np.ndarray) -> None:
        self._analysis, self._values = elimination.analysis, values
        self._kept = torch.from_numpy(elimination.kept)

    def restrict(self, x: Tensor) -> Tensor:
        swept = substitute(self._analysis, self._values, x.cpu(), numeric.forward)
        return swept.index_select(0, self._kept).to(x.device)

    def extend(self, y: Tensor) -> Tensor:
        x = torch.zeros(len(self._analysis.order), y.shape[1], dtype=y.dtype)
        x.index_copy_(0, self._kept, y.cpu())
        return substitute(self._analysis, self._values, x, numeric.backward).to(y.device)


def _apply(
    x: Tensor, function: Callable[[Tensor], Tensor], transpose: Callable[[Tensor], Tensor]
) -> Tensor:
    return _LinearMap.apply(x, function, transpose) if x.requires_grad else function(x)


class _LinearMap(torch.autograd.Function):
    """A linear function, whose backward pass is its transpose."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        function: Callable[[Tensor], Tensor],
        transpose: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.reversed = transpose, function
        return function(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(gradient, *ctx.reversed), None, None
