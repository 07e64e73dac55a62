"""GTSAM's usual pipeline on one of our SE(2) or SE(3) graphs."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from deepcord.graph import FactorGraph
from deepcord.interop import to_gtsam
from deepcord.interop.gtsam_values import import_gtsam
from deepcord.solution import Solution

_PRIOR_SIGMA, _POLISH_TOLERANCE = 1e-3, 1e-9


class GtsamPeer:
    """Between factors with the graph's isotropic weights, and a prior on the first pose.

    Near zero, kappa |R - I|^2 is 2 kappa theta^2, so the two costs agree to second order. Under
    the full model those serve the start alone.
    """

    def __init__(self, graph: FactorGraph) -> None:
        self._gtsam: Any = import_gtsam()
        gtsam = self._gtsam
        self._planar = graph.group.space_dim == 2
        self._factors = self._gtsam.NonlinearFactorGraph()
        noise, factors = self._gtsam.noiseModel, graph.factors
        between = getattr(gtsam, "BetweenFactorPose2" if self._planar else "BetweenFactorPose3")
        prior = getattr(gtsam, "PriorFactorPose2" if self._planar else "PriorFactorPose3")
        precisions = factors.weights.numpy() * [2, 1]
        precisions = precisions[:, [1, 1, 0] if self._planar else [0, 0, 0, 1, 1, 1]]
        edges = zip(factors.edges.tolist(), factors.measurements.numpy(), precisions, strict=True)
        for (u, v), measurement, precision in edges:
            model = noise.Diagonal.Precisions(precision)
            self._factors.add(between(u, v, self._pose(measurement), model))
        # LAGO follows the odometry if that joins all poses, and needs a spanning tree otherwise.
        steps = {u for u, v in factors.edges.tolist() if v == u + 1}
        self._one_chain = len(steps) == graph.node_count - 1
        model = noise.Isotropic.Sigma(graph.group.dof, _PRIOR_SIGMA)
        self._prior = prior(0, self._pose(np.eye(graph.group.size)), model)
        self._factors.add(self._prior)
        self._solved = self._factors
        if graph.model == "full":
            numbered = replace(graph, keys=np.arange(graph.node_count, dtype=np.uint64))
            self._solved = to_gtsam(numbered.without_doubts())[0]
            self._solved.add(self._prior)

    def solve(self, iterations: int) -> list[float]:
        """Initialise, and give GTSAM's own error then and after each Levenberg-Marquardt step."""
        if self._planar:
            start = self._gtsam.lago.initialize(self._factors, self._one_chain)
        else:
            start = self._gtsam.InitializePose3.initialize(self._factors)
        optimizer = self._gtsam.LevenbergMarquardtOptimizer(self._solved, start)
        errors = [optimizer.error()]
        while len(errors) <= iterations:
            optimizer.iterate()
            errors.append(optimizer.error())
            if errors[-1] >= (1 - _POLISH_TOLERANCE) * errors[-2]:
                break
        return errors

    def error_at(self, poses: Tensor) -> float:
        """GTSAM's error at [n, size, size] poses, in whatever frame."""
        values = self._gtsam.Values()
        for key, matrix in enumerate(poses.numpy()):
            values.insert(key, self._pose(matrix))
        return float(self._solved.error(values) - self._prior.error(values))

    def _pose(self, matrix: np.ndarray) -> Any:
        if self._planar:
            return self._gtsam.Pose2(*matrix[:2, 2], np.arctan2(matrix[1, 0], matrix[0, 0]))
        return self._gtsam.Pose3(matrix)


def polished(solution: Solution) -> float:
    """The full cost that GTSAM's Levenberg-Marquardt reaches from a solution."""
    gtsam = import_gtsam()
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(_POLISH_TOLERANCE)
    settings.setAbsoluteErrorTol(0.0)
    problem = to_gtsam(replace(solution, graph=solution.graph.without_doubts()))
    optimizer = gtsam.LevenbergMarquardtOptimizer(*problem, settings)
    optimizer.optimize()
    return 2 * float(optimizer.error())
