"""Information matrices as files hold them: upper triangles, with translation first."""

import torch
from torch import Tensor

from deepcord.costs.information import isotropic
from deepcord.graph.factor_graph import swap_blocks
from deepcord.groups import Group


def from_triangle(entries: Tensor, size: int) -> Tensor:
    """Symmetric matrices [m, size, size] from their upper triangles, row by row."""
    rows, columns = torch.triu_indices(size, size)
    matrices = entries.new_empty(len(entries), size, size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def to_triangle(matrices: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(*matrices.shape[1:])
    return matrices[:, rows, columns]


def isotropic_information(group: Group, weights: Tensor) -> Tensor:
    """[m, dof, dof] diagonal matrices whose `chordal_weights` are `weights`."""
    return swap_blocks(group, isotropic(group, weights))
