"""A descent that a caller can pause between its steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs, linearize
from deepcord.graph import FactorGraph
from deepcord.graph.gauge import gauge_nodes
from deepcord.linalg import REGULARIZATION, BlockMatrix, BlockPattern, Factor, factorize
from deepcord.linalg.levenberg_marquardt import LevenbergMarquardt, Quadratic
from deepcord.robot.arrays import Array, Mask, mapped_zeros
from deepcord.robot.geometry import Geometry
from deepcord.work import Work

# In radians. A node that turns further in one step may leave a whole turn in a loop, for good.
_MOST_TURN = 1.5
# Not zero, so that a node which only rejected factors reach still has a place.
_REJECTED_WEIGHT = 1e-9
# A thousand deviations off. No drift explains that, and even so low a weight would bend the map.
GROSS_COST = 1e6
_CALL_SECONDS, _SECONDS_AN_ENTRY, _SECONDS_A_PRODUCT = 4e-4, 5e-8, 1.2e-10


class Model(NamedTuple):
    """The linear problem at `poses`: its factor, and its gradient [n, dof]."""

    poses: Array
    factor: Factor
    gradient: Tensor

    @property
    def twists(self) -> Array:
        """[n, dof] its minimum."""
        return self.factor.solve(-self.gradient).numpy()


class Fit(NamedTuple):
    """Where a descent ended. `costs` [m] are unweighted, and `model` is the last one factorised."""

    poses: Array
    costs: Array
    model: Model
    converged: bool


class Descent:
    """Levenberg-Marquardt on one graph. Anchors stay fixed, or else a part's first pose."""

    def __init__(self, geometry: Geometry, graph: FactorGraph) -> None:
        self.geometry, self.graph, self.held = geometry, graph, gauge_nodes(graph)
        self._pattern = BlockPattern.holding(self.held, graph.factors.edges)
        panels = self._pattern.analysis.panels
        products = np.diff(panels.columns) @ np.diff(panels.row_starts).astype(np.float64) ** 2
        self.factor_bytes = 8 * int(panels.block_starts[-1]) * geometry.dof**2
        self.pass_seconds = _CALL_SECONDS + _SECONDS_AN_ENTRY * graph.edge_count * geometry.dof**2
        self._factor_seconds = _SECONDS_A_PRODUCT * float(products) * geometry.dof**3

    def costs(self, poses: Array) -> Array:
        return edge_costs(torch.from_numpy(poses), self.graph.factors).numpy()

    def weights(self, poses: Array, trust: Array | Mask) -> Array:
        """[m] the `trust` in each factor. One with none gets next to nothing, however far off."""
        if trust.all():
            return trust.astype(np.float64)
        return np.where(trust, trust, _REJECTED_WEIGHT / np.fmax(self.costs(poses) / GROSS_COST, 1))

    def minimum(
        self, start: Array, trust: Array | Mask, tolerance: float, steps: int = 12
    ) -> Work[Fit]:
        """It ends once a step promises less than `tolerance`, as a cost."""
        factors = self._weighted(self.weights(start, trust))

        def model(poses: Tensor) -> Quadratic:
            costs, gradient, blocks = linearize(poses, factors, self._pattern)
            hessian = BlockMatrix(self._pattern, blocks)
            return Quadratic(costs.sum()[None].numpy(), gradient, hessian)

        method = LevenbergMarquardt(
            self.graph.group,
            np.zeros(len(start), np.int64),
            1,
            model,
            lambda poses: edge_costs(poses, factors).sum()[None].numpy(),
            least_gain=tolerance,
            most_turn=_MOST_TURN,
            zeros=mapped_zeros,
        )
        iterate = method.begin(torch.from_numpy(start))
        for _ in range(steps):
            # A factor is most of a robot's memory, so the old one goes first.
            before, factor = iterate.poses.numpy(), None
            iterate, factor, gradient = method.step(iterate)
            yield self.pass_seconds + self._factor_seconds
            if iterate.done.all():
                break
        assert factor is not None
        poses, last = iterate.poses.numpy(), Model(before, factor, gradient)
        return Fit(poses, self.costs(poses), last, bool(iterate.done.all()))

    def factor_at(self, poses: Array, weights: Array) -> Factor:
        blocks = linearize(torch.from_numpy(poses), self._weighted(weights), self._pattern).blocks
        return factorize(BlockMatrix(self._pattern, blocks).damp_(REGULARIZATION), mapped_zeros)

    def _weighted(self, weights: Array) -> Factors:
        factors = self.graph.factors
        return factors.scaled(torch.from_numpy(weights)) if (weights != 1).any() else factors
