"""The covariance of a robot's newest pose, by the rule that `solve` has for an open frame."""

import numpy as np
import torch

from deepcord.graph.frames import open_frames
from deepcord.robot.arrays import Array
from deepcord.robot.geometry import Geometry
from deepcord.robot.own.trajectory import UNMEASURED, Trajectory
from deepcord.robot.tracking.descent import Descent
from deepcord.robot.tracking.solving import Outcome


def newest_covariance(geometry: Geometry, trajectory: Trajectory, outcome: Outcome | None) -> Array:
    """[dof, dof] the last solve's marginal, carried along the odometry that has come since."""
    if not len(trajectory):
        return np.zeros((geometry.dof,) * 2)
    ancestor, carry, spread = trajectory.since_solved(outcome is not None)
    if outcome is not None and ancestor is not None:
        if ancestor not in outcome.covariances:
            outcome.covariances[ancestor] = marginal(geometry, outcome, ancestor)
        spread = spread + carry @ outcome.covariances[ancestor] @ carry.T
    return (spread + spread.T) / 2


def marginal(geometry: Geometry, outcome: Outcome, key: int) -> Array:
    """[dof, dof] of one pose. As far as priors leave its frame open, the lowest key is exact."""
    graph, poses, dof = outcome.graph, outcome.belief.nodes.poses, geometry.dof
    row, nodes = int(np.flatnonzero(graph.keys == key)[0]), torch.from_numpy(poses)
    columns = torch.zeros(graph.node_count, dof, dof, dtype=torch.float64)
    columns[row] = torch.eye(dof) * (key not in outcome.held)
    frame = next((each for each in open_frames(graph, nodes) if row in each.members), None)
    if frame is None:
        block = (outcome.factor or outcome.factorized()).solve(columns)[row].numpy()
    else:
        assert graph.factors.information is not None
        precision = float(graph.factors.information.max())
        pinned = Descent(geometry, frame.pinned(graph, nodes, precision))
        block = pinned.factor_at(poses, np.ones(graph.edge_count + 1)).solve(columns)[row].numpy()
        block = block - frame.pin_covariances(nodes, torch.tensor([row]), precision)[0].numpy()
    return np.asarray(block + UNMEASURED * np.eye(dof) * (key in outcome.adrift))
