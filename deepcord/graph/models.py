"""One graph under either model: whole information matrices, or one or two weights an edge."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.costs.information import isotropic
from deepcord.costs.kinds import KINDS, POSE
from deepcord.errors import InputError
from deepcord.graph.factor_graph import FactorGraph, swap_blocks
from deepcord.groups import Group

# From the warning of `with_information`. The chordal model takes the matrices as they were stated.
_REPAIR_WARNING = "information matrices are indefinite"


def under_full_model(graph: FactorGraph) -> FactorGraph:
    """The same edges, with the source's information matrices or else isotropic ones."""
    if graph.model == "full":
        return graph
    return graph.with_information(stated_information(graph))


def under_chordal_model(graph: FactorGraph) -> FactorGraph:
    """The factors that measure a whole pose, each with the weights that sum its information up.

    Landmarks and all other factors are left out, and a warning counts them.
    """
    if graph.model == "chordal":
        return graph
    factors, (information, weights, kept) = graph.factors, _reduced(graph)
    left_out = _counted(graph, ~kept)
    if not kept.any():
        raise InputError(
            f"the chordal model can take none of the factors ({left_out}). Use --model full."
        )
    warnings = [warning for warning in graph.warnings if _REPAIR_WARNING not in warning]
    if left_out:
        warnings.append(
            "the chordal model takes only whole poses, so the rest was left out "
            f"({left_out}). --model full uses it."
        )
    factors = replace(factors, weights=weights, information=None, kinds=None, known_kinds=KINDS)
    graph = replace(graph, factors=factors, information=information, warnings=tuple(warnings))
    if not left_out:
        return graph
    nodes = np.arange(graph.node_count) < graph.pose_count
    nodes[factors.edges.numpy()[kept, 0]] = True
    return graph.subgraph(nodes, kept)


def chordal_factors(graph: FactorGraph) -> NDArray[np.bool_]:
    """[m] the factors that `under_chordal_model` keeps."""
    return np.ones(graph.edge_count, dtype=bool) if graph.model == "chordal" else _reduced(graph)[2]


def stated_information(graph: FactorGraph) -> Tensor:
    """[m, dof, dof] in twist order: the source's matrices before any repair, or isotropic ones."""
    if graph.information is not None:
        return swap_blocks(graph.group, graph.information)
    if graph.factors.information is not None:
        return graph.factors.information
    return isotropic(graph.group, graph.factors.weights)


def chordal_weights(group: Group, information: Tensor) -> Tensor:
    """[m, 2] (kappa, tau) by SE-Sync's rule, or NaN where a diagonal block is not positive.

    `information` is in g2o's order. Each weight is the inverse of its block's mean variance, and
    kappa is halved in 3D. The cross block is ignored, so the matrix as a whole may be indefinite,
    as in published benchmarks.
    """
    d = group.space_dim
    blocks = information[:, d:, d:], information[:, :d, :d]
    variances = torch.stack([_mean_variance(block) for block in blocks], dim=1)
    return cost_of(group).weights_from_sigmas(1.0, 1.0) / variances


def _reduced(graph: FactorGraph) -> tuple[Tensor | None, Tensor, NDArray[np.bool_]]:
    """The information to keep for writing, the weights, and [m] the factors that have such."""
    group, factors = graph.group, graph.factors
    if cost_of(group).weight_count == 1:
        return None, factors.weights, factors.rigid.numpy()
    information = swap_blocks(group, stated_information(graph))
    weights = chordal_weights(group, information)
    usable = factors.of_kind(POSE) & (weights.isfinite() & (weights > 0)).all(1)
    return information, weights, usable.numpy()


def _mean_variance(block: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(block)
    identity = torch.eye(block.shape[-1], dtype=block.dtype)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse_root.square().sum(1).mean(1).masked_fill(failed != 0, torch.nan)


def _counted(graph: FactorGraph, chosen: NDArray[np.bool_]) -> str:
    """The landmarks and the chosen factors by kind, as in 'landmarks: 2, range factors: 7'."""
    known, indices = graph.factors.known_kinds, graph.factors.kind_indices.numpy()[chosen]
    names = ("partial pose" if known[index] is POSE else known[index].name for index in indices)
    roles = np.where(graph.priors[chosen], "priors", "factors").tolist()
    counts = Counter(landmarks=graph.landmark_count) + Counter(
        map(" ".join, zip(names, roles, strict=True))
    )
    return ", ".join(f"{name}: {count}" for name, count in counts.items())
