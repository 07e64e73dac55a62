"""One robot's part of the coarse problem.

A cluster with frame F and twist y moves rigidly, which gives its node X the body twist
Ad(X^-1 F) y. Interior nodes follow at least energy. Eliminating them from the Hessian of the edges
that the robot owns leaves a small matrix over the clusters, and shows nothing of the interior.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds.base import turning_axes
from deepcord.linalg import REGULARIZATION, BlockPattern, Contraction, Elimination, Reduction
from deepcord.network.coarse_model import CoarseMatrix, CoarseModel
from deepcord.solvers.autodiff import Autodiff
from deepcord.solvers.team.clusters import Clustering
from deepcord.solvers.team.local_view import LocalView
from deepcord.solvers.team.voronoi import NO_CELL


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The coarse basis at one set of poses, kept until the leader's answer comes."""

    bases: Tensor
    reduction: Reduction


class CoarseSpace:
    """The structure that follows from one state of the clustering."""

    def __init__(self, view: LocalView, clustering: Clustering, autodiff: Autodiff) -> None:
        self._autodiff = autodiff
        self.version = clustering.version
        self._view, self._cells = view, clustering.cells.copy()
        clustered = np.flatnonzero(self._cells != NO_CELL)
        interior = np.flatnonzero((self._cells[: view.own_count] == NO_CELL) & ~view.held)
        self._clusters, cluster_of = np.unique(self._cells[clustered], return_inverse=True)
        frames = torch.from_numpy(clustering.frames_of(self._clusters))
        self._frames = view.owned.group.unpack(frames)[cluster_of]
        self._clustered, self._cluster_of = (
            torch.from_numpy(clustered),
            torch.from_numpy(cluster_of),
        )
        self._interior = torch.from_numpy(interior)

        # An edge inside a cluster keeps its cost whatever the cluster does. Leaving it out also
        # keeps most ghosts, and so most staleness, out of the coarse problem.
        ends = self._cells[view.owned.edges.numpy()]
        bends = (ends[:, 0] != ends[:, 1]) | (ends[:, 0] == NO_CELL)
        self._bends = torch.from_numpy(bends)
        self._factors = view.owned.select(self._bends)
        moving = np.concatenate([interior, clustered])
        rows = np.full(view.node_count, -1)
        rows[moving] = np.arange(len(moving))
        pairs = torch.from_numpy(rows)[self._factors.edges]
        self._pattern = BlockPattern.from_pairs(len(moving), pairs)
        targets = np.concatenate([np.arange(len(interior)), len(interior) + cluster_of])
        self._contraction = Contraction(self._pattern, targets, plain=len(interior))
        is_cluster = np.arange(self._contraction.pattern.size) >= len(interior)
        self._elimination = Elimination(self._contraction.pattern, is_cluster)
        pieces = self._contraction.pattern.components.numpy()
        free_end, other_end = pairs.numpy().max(1, initial=-1), pairs.numpy().min(1, initial=0)
        tied = targets[free_end[(other_end < 0) & (free_end >= 0)]]
        self._anchored = np.isin(pieces[is_cluster], pieces[tied])

    @property
    def pattern(self) -> BlockPattern:
        """That of the coarse matrix."""
        return self._elimination.schur_pattern

    def reweighted(self, view: LocalView) -> Self:
        """The same structure, for a view whose factors have other values."""
        space = copy(self)
        space._view, space._factors = view, view.owned.select(self._bends)
        return space

    def snapshot(self, poses: Tensor) -> Snapshot:
        """Linearise at the view's [nodes, size, size] poses. Gradients flow through P^T g only."""
        group, plain = self._factors.group, len(self._interior)
        bases = group.transport(poses.detach().index_select(0, self._clustered), self._frames)
        if self._view.points.any():
            # A landmark's cluster cannot turn. Empty rows say so exactly, and rounding would not.
            shifts, points = ~turning_axes(group), self._view.points[self._clustered.numpy()]
            bases[torch.from_numpy(points)] *= shifts[:, None] & shifts
        _, gradient, blocks = self._autodiff.linearize(poses, self._factors, self._pattern)
        forces = (bases * gradient[plain:, :, None]).sum(dim=1)
        summed = forces.new_zeros(len(self._clusters), group.dof)
        rhs = torch.cat([gradient[:plain], summed.index_add(0, self._cluster_of, forces)])
        matrix = self._contraction(blocks, bases)
        matrix.blocks[: len(rhs)].diagonal(dim1=1, dim2=2).mul_(1 + REGULARIZATION)
        if self._factors.information is not None:
            inside = matrix.blocks[:plain].diagonal(dim1=1, dim2=2)
            inside.add_(inside == 0)
        return Snapshot(bases, self._elimination.reduce(matrix, rhs))

    def model(self, snapshot: Snapshot, absent_peers: Iterable[int]) -> CoarseModel:
        """What the leader needs. Clusters that touch an absent robot or a held node are pinned."""
        lower, blocks = self.pattern.lower.numpy(), snapshot.reduction.schur.blocks
        matrix = CoarseMatrix(self._clusters, self._anchored, lower, blocks)
        return CoarseModel(matrix, self._pinned(absent_peers), snapshot.reduction.rhs)

    def extend(self, snapshot: Snapshot, twists: Tensor) -> Tensor:
        """[nodes, dof] body twists of own nodes and ghosts, for the clusters' [k, dof] twists."""
        interior = snapshot.reduction.extend(twists)[: len(self._interior)]
        rigid = (snapshot.bases * twists[self._cluster_of, None, :]).sum(dim=2)
        moves = twists.new_zeros(self._view.node_count, twists.shape[1])
        return moves.index_copy(0, self._interior, interior).index_copy(0, self._clustered, rigid)

    def _pinned(self, absent_peers: Iterable[int]) -> NDArray[np.bool_]:
        view = self._view
        still = np.pad(view.held, (0, view.node_count - view.own_count))
        for peer in absent_peers:
            still[view.ghosts[peer]] = still[view.shared[peer]] = True
        pinned = np.zeros(len(self._clusters), dtype=bool)
        pinned[self._cluster_of.numpy()[still[self._clustered.numpy()]]] = True
        return pinned
