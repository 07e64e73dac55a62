"""What odometry alone says about a robot's path."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, cost_of
from deepcord.costs.kinds.base import turning_axes
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.starts import tree_start
from deepcord.groups import Group
from deepcord.network.wire import Note, Reader, Writer
from deepcord.solvers.robust.standing import Standing


@dataclass(frozen=True, eq=False)
class Odometry(Note, kind=6):
    """Dead reckoning at k nodes. A chain is a run of nodes that odometry joins without a gap.

    Attributes:
        chains: [k] each node's chain, or -1 where nothing is known.
        steps: [k] its place among its robot's nodes.
        poses: [k, size, size] in the frame of the chain's first node.
        drift: [k, 2, dof, dof] the sum so far of Ad(X) S Ad(X)^T, for the steps' covariances
            S in the two parts of `covariances`. The difference between two nodes is the covariance
            of the path between them.
    """

    group: Group
    chains: Tensor
    steps: Tensor
    poses: Tensor
    drift: Tensor

    @classmethod
    def of(cls, factors: Factors, node_count: int) -> "Odometry":
        """From the steps of `Standing.chained`, as far as they join the first nodes."""
        group, (moves, reached, forwards) = factors.group, steps_along(factors, node_count)
        poses, starts = group.identity(node_count), torch.ones(node_count, dtype=torch.bool)
        poses[reached] = moves.measurements.where(forwards, group.inverse(moves.measurements))
        starts[reached] = False
        path = poses.numpy()
        for node in reached.tolist():
            path[node] = path[node - 1] @ path[node]
        drift = poses.new_zeros(node_count, 2, group.dof, group.dof)
        drift[reached] = moved(group, poses[moves.edges[:, 1]], covariances(moves))
        return cls(group, starts.cumsum(0) - 1, torch.arange(node_count), poses, drift.cumsum(0))

    def at(self, nodes: Tensor) -> "Odometry":
        parts = self.chains, self.steps, self.poses, self.drift
        return Odometry(self.group, *(part[nodes] for part in parts))

    def write(self, writer: Writer) -> None:
        writer.integers(torch.stack([self.chains, self.steps], dim=1))
        writer.floats(self.group.pack(self.poses))
        writer.symmetric(self.drift)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        group, count = reader.layout.group, reader.layout.nodes
        chains, steps = torch.from_numpy(reader.integers(count, 2, least=0, most=2**31)).T
        poses = group.unpack(reader.poses(count))
        return cls(group, chains, steps, poses, reader.symmetric(count, 2))


def steps_along(factors: Factors, node_count: int) -> tuple[Factors, Tensor, Tensor]:
    """One factor from each of the first nodes to the next, where there is any.

    With them come the [k] nodes that they reach, and [k, 1, 1] whether they are measured that way.
    """
    first, second = factors.edges.unbind(1)
    later = torch.maximum(first, second)
    found = (((first - second).abs() == 1) & (later < node_count)).nonzero()[:, 0]
    chosen = found[np.unique(later[found].numpy(), return_index=True)[1]]
    return factors.select(chosen), later[chosen], (second > first)[chosen, None, None]


def covariances(factors: Factors) -> Tensor:
    """[m, 2, dof, dof] of the twist d in Z exp(d), as the weights imply it.

    The first part is that of the turning axes, and the second that of the translation.
    """
    count = len(factors)
    poses = torch.cat([factors.group.identity(count), factors.measurements])
    exact = replace(factors, edges=torch.arange(2 * count).view(2, count).T.contiguous())
    jacobians = cost_of(factors.group).jacobians(poses, exact)[1]
    inverses: Tensor = torch.linalg.inv_ex(jacobians.mT @ jacobians).inverse
    turning = turning_axes(factors.group)
    parts = torch.stack([turning, ~turning])
    return inverses.nan_to_num(0.0, 0.0, 0.0)[:, None] * (parts[:, :, None] & parts[:, None])


def moved(group: Group, poses: Tensor, covariance: Tensor) -> Tensor:
    """Ad(X) S Ad(X)^T, for [m, size, size] poses and [m, 2, dof, dof] covariances."""
    adjoint = group.adjoint(poses)[:, None]
    return adjoint @ covariance @ adjoint.mT


def odometry_start(graph: FactorGraph, partition: Partition) -> Tensor:
    """[n, size, size] each robot's dead reckoning, from its prior or else from the identity."""
    owners = partition.owners[graph.factors.edges.numpy()]
    own = Standing.in_graph(graph, partition).believed.numpy() & (owners[:, 0] == owners[:, 1])
    return tree_start(graph.with_edges(own & (~graph.priors | graph.factors.rigid.numpy())))
