"""A symmetric block-sparse matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from deepcord.compiled import kernel, kernels_apply, static_size
from deepcord.errors import InputError
from deepcord.linalg.host import host_array
from deepcord.linalg.pattern import BlockPattern

# Relative to the diagonal. The softest mode of a chain of n poses is near n^-4, and must survive.
REGULARIZATION = 1e-13


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A symmetric matrix H.

    Attributes:
        pattern: Where the blocks are.
        blocks: [block_count, b, b], the full diagonal blocks, then H[row, column] for each entry
            of `pattern.lower`.
    """

    pattern: BlockPattern
    blocks: Tensor

    def __post_init__(self) -> None:
        count, shape = self.pattern.block_count, self.blocks.shape
        if len(shape) != 3 or shape[0] != count or shape[1] != shape[2]:
            raise InputError(f"The pattern needs blocks [{count}, b, b], not {list(shape)}.")

    @property
    def block_size(self) -> int:
        """The side b of a block."""
        return self.blocks.shape[-1]

    def __matmul__(self, x: Tensor) -> Tensor:
        """H x for x [size, b]."""
        size = self.pattern.size
        check_vector(x, size, self.block_size)
        if kernels_apply(self.blocks, x):
            blocks, vector = host_array(self.blocks), host_array(x)
            lower = self.pattern.lower.contiguous().numpy()
            return torch.from_numpy(_multiply(static_size(self.block_size), blocks, lower, vector))
        row, column = self.pattern.lower.unbind(1)
        diagonal, below = self.blocks.split([size, len(row)])
        product = (diagonal * x[:, None, :]).sum(2)
        product = product.index_add(0, row, (below * x[column, None, :]).sum(2))
        return product.index_add(0, column, (below * x[row, :, None]).sum(1))

    def energies(self, x: Tensor) -> np.ndarray:
        """[size] terms that sum to x^T H x over each component, on the host and without gradient.

        It takes half the products of `H @ x`.
        """
        check_vector(x, self.pattern.size, self.block_size)
        blocks, lower = host_array(self.blocks), self.pattern.lower.cpu().contiguous().numpy()
        return _energies(static_size(self.block_size), blocks, lower, host_array(x))

    def damped(self, relative: float | Tensor) -> BlockMatrix:
        """H + relative * diag(H), with `relative` a number or [size].

        Zeros on the diagonal become ones, so that a row which no edge touches can be solved.
        """
        return BlockMatrix(self.pattern, self.blocks.clone()).damp_(relative)

    def damp_(self, relative: float | Tensor) -> BlockMatrix:
        """`damped`, in place unless gradients are recorded, for blocks that nothing else reads."""
        size, blocks = self.pattern.size, self.blocks
        scale = (
            relative.to(blocks) if isinstance(relative, Tensor) else blocks.new_full((), relative)
        )
        if kernels_apply(blocks, scale) and blocks.is_contiguous():
            _damp(host_array(blocks), np.full(size, host_array(scale)))
            return self
        diagonal = blocks[:size].diagonal(dim1=1, dim2=2)
        blocks = blocks.clone()
        blocks[:size].diagonal(dim1=1, dim2=2).add_(scale[..., None] * diagonal + (diagonal == 0))
        return BlockMatrix(self.pattern, blocks)

    def to_scipy(self) -> scipy.sparse.csc_matrix:
        """Both triangles, as a scalar matrix of side size * b."""
        size, b = self.pattern.size, self.block_size
        blocks = self.blocks.detach().cpu().numpy()
        row, column = self.pattern.lower.cpu().numpy().T
        rows = np.concatenate([np.arange(size), row, column])
        columns = np.concatenate([np.arange(size), column, row])
        data = np.concatenate([blocks, blocks[size:].transpose(0, 2, 1)])
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(size + 1))
        layout = (data[order], columns[order], starts)
        return scipy.sparse.bsr_matrix(layout, shape=(size * b, size * b)).tocsc()


def check_vector(x: Tensor, size: int, block_size: int) -> None:
    """Refuse a vector of the wrong shape, because kernels do not check their bounds."""
    if x.shape != (size, block_size):
        raise InputError(f"Expected a vector of shape [{size}, {block_size}], not {list(x.shape)}.")


@kernel
def _multiply(
    block: tuple[int, ...], blocks: np.ndarray, lower: np.ndarray, x: np.ndarray
) -> np.ndarray:
    b, size = len(block), len(x)
    product = np.empty_like(x)
    for row in range(size):
        for i in range(b):
            total = 0.0
            for j in range(b):
                total += blocks[row, i, j] * x[row, j]
            product[row, i] = total
    for index in range(len(lower)):
        row, column = lower[index, 0], lower[index, 1]
        for i in range(b):
            direct, transposed = 0.0, 0.0
            for j in range(b):
                direct += blocks[size + index, i, j] * x[column, j]
                transposed += blocks[size + index, j, i] * x[row, j]
            product[row, i] += direct
            product[column, i] += transposed
    return product


@kernel
def _energies(
    block: tuple[int, ...], blocks: np.ndarray, lower: np.ndarray, x: np.ndarray
) -> np.ndarray:
    b, size = len(block), len(x)
    terms = np.zeros(size)
    for index in range(len(blocks)):
        row, column, copies = index, index, 1.0
        if index >= size:
            row, column, copies = lower[index - size, 0], lower[index - size, 1], 2.0
        total = 0.0
        for i in range(b):
            product = 0.0
            for j in range(b):
                product += blocks[index, i, j] * x[column, j]
            total += x[row, i] * product
        terms[row] += copies * total
    return terms


@kernel
def _damp(blocks: np.ndarray, relative: np.ndarray) -> None:
    for row in range(len(relative)):
        for i in range(blocks.shape[1]):
            entry = blocks[row, i, i]
            blocks[row, i, i] = entry + relative[row] * entry if entry != 0 else 1.0
