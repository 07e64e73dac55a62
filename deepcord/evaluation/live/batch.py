"""The optimum of what one robot has been told, where iSAM2 lacks priors or memory."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.graph.frames import in_frame_of_vertices
from deepcord.replay import Log
from deepcord.robot.geometry import Geometry
from deepcord.robot.tracking.descent import Descent
from deepcord.work import completed

# As a cost, of which one standard deviation is worth 1.
_TOLERANCE, _MOST_STEPS = 1e-2, 50


class BatchSolver:
    """Stands in for an exact `Smoother`. A new pose starts at the truth, which can only help it.

    As on a robot, the lowest key of a part that no prior holds is at the identity.
    """

    def __init__(self, log: Log) -> None:
        self._log, self._nodes = log, log.graph.group.identity(log.graph.node_count).numpy()
        self._nodes[: log.graph.pose_count] = log.truth[: log.graph.pose_count].numpy()
        self._held, self._known = np.zeros(log.graph.edge_count, bool), log.graph.anchors
        self._estimate = torch.from_numpy(self._nodes.copy())

    def add(self, factors: Iterable[int]) -> None:
        graph, new = self._log.graph, list(factors)
        if not new:
            return
        self._held[new], owners = True, graph.with_anchors(self._log.owners)
        u, v = graph.factors.edges.numpy().T
        own = self._held & (graph.priors | (owners[u] == owners[v]))
        self._known = np.isin(np.arange(graph.node_count), [u[own], v[own]])
        held = graph.subgraph(self._known, self._held)
        descent, weights = Descent(Geometry(graph.group), held), np.ones(held.edge_count)
        fit = completed(descent.minimum(self._nodes[self._known], weights, _TOLERANCE, _MOST_STEPS))
        self._nodes[self._known] = fit.poses
        at_home = replace(held, poses=graph.group.identity(held.node_count))
        framed = in_frame_of_vertices(at_home, torch.from_numpy(fit.poses))
        self._estimate[torch.from_numpy(self._known)] = framed

    def poses(self, robot: int) -> tuple[list[int], Tensor]:
        count = self._log.graph.pose_count
        nodes = np.flatnonzero(self._known[:count] & (self._log.owners[:count] == robot))
        return nodes.tolist(), self._estimate[nodes]
