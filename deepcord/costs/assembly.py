"""Summing the terms of single edges into a sparse gradient and Gauss-Newton matrix."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Layout(Protocol):
    """Where each edge's terms go in a symmetric block-sparse matrix H.

    The first `size` blocks are the full diagonal blocks. Each other block is stored once, as
    H[max(row), min(row)], and edges that join the same pair add into it.
    """

    @property
    def size(self) -> int:
        """The number of block rows."""

    @property
    def block_count(self) -> int:
        """The number of stored blocks."""

    @property
    def rows(self) -> Tensor:
        """[m, 2] the block row of each end, or -1 where it is held fixed. Free ends differ."""

    @property
    def slots(self) -> Tensor:
        """[m] the index of each edge's off-diagonal block, or -1 if an end is held fixed."""


class Linearization(NamedTuple):
    """cost(X exp(d)) is about sum(costs) + 2 gradient . d + d^T H d."""

    costs: Tensor
    """[m] |r|^2 for each edge."""
    gradient: Tensor
    """[size, dof] J^T r."""
    blocks: Tensor
    """[block_count, dof, dof] the stored blocks of H = J^T J."""


class EdgeTerms(NamedTuple):
    """Each edge's |r|^2 [m], J^T r [m, dof] at either end, and blocks of J^T J [m, dof, dof]."""

    costs: Tensor
    gradient_u: Tensor
    gradient_v: Tensor
    block_uu: Tensor
    block_vv: Tensor
    block_uv: Tensor


def assemble(terms: EdgeTerms, layout: Layout) -> Linearization:
    """Add up the edges' terms."""
    dof = terms.gradient_u.shape[1]
    # Index -1 wraps round to a spare last entry, which swallows the terms of fixed ends.
    gradient = terms.costs.new_zeros(layout.size + 1, dof)
    row_u, row_v = (layout.rows % (layout.size + 1)).unbind(1)
    gradient.index_add_(0, row_u, terms.gradient_u).index_add_(0, row_v, terms.gradient_v)

    blocks = terms.costs.new_zeros(layout.block_count + 1, dof, dof)
    slot_u, slot_v = (layout.rows % (layout.block_count + 1)).unbind(1)
    lower = torch.where((row_u > row_v)[:, None, None], terms.block_uv, terms.block_uv.mT)
    blocks.index_add_(0, slot_u, terms.block_uu).index_add_(0, slot_v, terms.block_vv)
    blocks.index_add_(0, layout.slots % (layout.block_count + 1), lower)
    return Linearization(terms.costs, gradient[:-1], blocks[:-1])
