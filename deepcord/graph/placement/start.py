"""From a start for the poses alone to one for the whole graph."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.kinds import POSE
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.placement.joining import joined, with_points_placed
from deepcord.graph.placement.sweep import swept

PoseStart = Callable[[FactorGraph], Tensor]

# With fewer loop closures a pose than this, odometry's drift is left in the shape of a path.
_FEW_LOOPS = 0.01


def completed_start(graph: FactorGraph, pose_start: PoseStart) -> Tensor:
    """[n, size, size] all nodes. `pose_start` places the poses first, from whole-pose factors.

    Those make rigid bodies, which the other factors then place. It uses no vertex but fixed ones.
    """
    if graph.model != "full":
        return pose_start(graph)
    poses, skeleton = skeleton_start(graph, pose_start)
    if skeleton.edge_count == graph.edge_count:
        return poses
    bodies = skeleton.components()
    loops = skeleton.edge_count - graph.node_count + bodies.max() + 1
    if loops <= _FEW_LOOPS * graph.pose_count:
        poses = swept(graph, poses)
    else:
        poses = joined(graph, poses, bodies)
    poses = with_points_placed(graph, poses, graph.points)
    poses[torch.from_numpy(graph.points), :-1, :-1] = torch.eye(graph.group.space_dim).to(poses)
    return poses


def skeleton_start(graph: FactorGraph, pose_start: PoseStart) -> tuple[Tensor, FactorGraph]:
    """[n, size, size] from the factors between whole poses alone, and the graph of those."""
    factors = graph.factors
    whole = np.where(graph.priors, factors.rigid.numpy(), factors.of_kind(POSE).numpy())
    skeleton = graph.with_edges(whole)
    plain = replace(skeleton.factors, information=None, kinds=None)
    return pose_start(replace(skeleton, factors=plain)), skeleton
