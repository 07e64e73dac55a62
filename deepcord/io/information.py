"""Information matrices, in g2o's order (translation first), and the chordal cost's weights."""

from dataclasses import replace

import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.costs.information import isotropic, with_information
from deepcord.graph import FactorGraph
from deepcord.groups import SE3, Group


def from_triangle(entries: Tensor, size: int) -> Tensor:
    """Symmetric matrices [m, size, size] from their upper triangles, row by row."""
    rows, columns = torch.triu_indices(size, size)
    matrices = entries.new_empty(len(entries), size, size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def to_triangle(matrices: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(*matrices.shape[1:])
    return matrices[:, rows, columns]


def chordal_weights(group: Group, information: Tensor) -> Tensor:
    """[m, 2] (kappa, tau) by SE-Sync's rule, or NaN where a diagonal block is not positive.

    Each weight is the inverse of its block's mean variance, and kappa is halved in 3D. The cross
    block is ignored, so the matrix as a whole may be indefinite, as in published benchmarks.
    """
    d = group.space_dim
    blocks = information[:, d:, d:], information[:, :d, :d]
    variances = torch.stack([_mean_variance(block) for block in blocks], dim=1)
    return _unit_weights(group) / variances


def isotropic_information(group: Group, weights: Tensor) -> Tensor:
    """[m, dof, dof] diagonal matrices whose `chordal_weights` are `weights`."""
    return swap_blocks(group, isotropic(group, weights))


def information_of(graph: FactorGraph) -> Tensor:
    """[m, dof, dof] the source's matrices, or else isotropic ones."""
    if graph.factors.information is not None:
        return swap_blocks(graph.group, graph.factors.information)
    if graph.information is not None:
        return graph.information
    return isotropic_information(graph.group, graph.factors.weights)


def under_full_model(graph: FactorGraph) -> FactorGraph:
    """The same edges, with the source's information matrices or else isotropic ones."""
    if graph.model == "full":
        return graph
    matrices = isotropic(graph.group, graph.factors.weights)
    if graph.information is not None:
        matrices = swap_blocks(graph.group, graph.information)
    factors, warnings = with_information(graph.factors, matrices)
    return replace(graph, factors=factors, information=None, warnings=graph.warnings + warnings)


def swap_blocks(group: Group, matrices: Tensor) -> Tensor:
    """Between twist order and g2o's. They differ in SE(3), where twists have rotation first."""
    return matrices.roll((3, 3), (1, 2)) if group is SE3 else matrices


def _unit_weights(group: Group) -> Tensor:
    return cost_of(group).weights_from_sigmas(1.0, 1.0)


def _mean_variance(block: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(block)
    identity = torch.eye(block.shape[-1], dtype=block.dtype)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse_root.square().sum(1).mean(1).masked_fill(failed != 0, torch.nan)
