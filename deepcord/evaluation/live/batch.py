"""The optimum of what one robot has been told, for teams too large to keep an iSAM2 for each."""

from collections import deque
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from deepcord.replay import Log
from deepcord.robot.geometry import Geometry
from deepcord.robot.tracking.descent import Descent, Work

# As a cost, of which one standard deviation is worth 1.
_TOLERANCE, _MOST_STEPS = 1e-2, 50


class BatchSolver:
    """Stands in for an exact `Smoother`. A new pose starts at the truth, which can only help it."""

    def __init__(self, log: Log) -> None:
        self._log, self._nodes = log, log.graph.group.identity(log.graph.node_count).numpy()
        self._nodes[: log.graph.pose_count] = log.truth[: log.graph.pose_count].numpy()
        self._held, self._known = np.zeros(log.graph.edge_count, bool), log.graph.anchors

    def add(self, factors: Iterable[int]) -> None:
        graph, new = self._log.graph, list(factors)
        if not new:
            return
        self._held[new], owners = True, graph.with_anchors(self._log.owners)
        u, v = graph.factors.edges.numpy().T
        own = self._held & (graph.priors | (owners[u] == owners[v]))
        self._known = np.isin(np.arange(graph.node_count), [u[own], v[own]])
        descent = Descent(Geometry(graph.group), graph.subgraph(self._known, self._held))
        weights = np.ones(descent.graph.edge_count)

        def solved() -> Work[None]:
            start = self._nodes[self._known]
            fit = yield from descent.minimum(start, weights, _TOLERANCE, _MOST_STEPS)
            self._nodes[self._known] = fit.poses

        deque(solved(), 0)

    def poses(self, robot: int) -> tuple[list[int], Tensor]:
        count = self._log.graph.pose_count
        nodes = np.flatnonzero(self._known[:count] & (self._log.owners[:count] == robot))
        return nodes.tolist(), torch.from_numpy(self._nodes[nodes])
