"""A descent that a caller can pause between its steps, and what its factor says about edges."""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs, linearize
from deepcord.graph import FactorGraph
from deepcord.graph.gauge import gauge_nodes
from deepcord.linalg import REGULARIZATION, BlockMatrix, BlockPattern, Factor, factorize
from deepcord.linalg.levenberg_marquardt import LevenbergMarquardt, Quadratic
from deepcord.linalg.selected_inverse import inverse_blocks
from deepcord.robot.arrays import Array, Indices, Mask, applied, mapped_zeros
from deepcord.robot.geometry import Geometry

Result = TypeVar("Result")
Work = Generator[float, None, Result]
"""Yields about how many seconds of one core each piece took. Those come from sizes, not a clock."""

# In radians. A node that turns further in one step may leave a whole turn in a loop, for good.
_MOST_TURN = 1.5
# A factor that alone holds a node has the leverage 1, and must not be divided by 0.
_MOST_LEVERAGE = 1 - 1e-4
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
        rows = torch.from_numpy(np.where(self.held, -1, np.arange(graph.node_count)))
        self._pattern = BlockPattern.from_pairs(graph.node_count, rows[graph.factors.edges])
        panels = self._pattern.analysis.panels
        products = np.diff(panels.columns) @ np.diff(panels.row_starts).astype(np.float64) ** 2
        self.factor_bytes = 8 * int(panels.block_starts[-1]) * geometry.dof**2
        self.pass_seconds = _CALL_SECONDS + _SECONDS_AN_ENTRY * graph.edge_count * geometry.dof**2
        self._factor_seconds = _SECONDS_A_PRODUCT * float(products) * geometry.dof**3
        self.rise_seconds = self.pass_seconds + 3 * self._factor_seconds

    def costs(self, poses: Array) -> Array:
        return edge_costs(torch.from_numpy(poses), self.graph.factors).numpy()

    def weights(self, poses: Array, kept: Mask) -> Array:
        """[m] 1 for the kept factors, and next to nothing for the rest, however far off."""
        if kept.all():
            return np.ones(len(kept))
        return np.where(kept, 1.0, _REJECTED_WEIGHT / np.fmax(self.costs(poses) / GROSS_COST, 1))

    def minimum(self, start: Array, weights: Array, tolerance: float, steps: int) -> Work[Fit]:
        """It ends once a step promises less than `tolerance`, as a cost."""
        factors = self._weighted(weights)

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

    def rises(self, fit: Fit, chosen: Indices, kept: Mask) -> Work[Array]:
        """By how much the least cost with each chosen factor exceeds that without it.

        For one that is not `kept` this is its innovation, and for one that is, the innovation that
        it would have if it came last. It all comes from one linear problem, since the difference of
        two nodes' large covariances would not survive a mismatch.
        """
        (poses, factor, _), twists, geometry = fit.model, fit.model.twists, self.geometry
        blocks = inverse_blocks(factor).numpy()
        blocks[: len(self.held)][self.held] = 0
        factors = self.graph.factors.select(torch.from_numpy(chosen))
        (u, v), slots = factors.edges.numpy().T, self._pattern.slots.numpy()[chosen]
        cross = np.where((u > v)[:, None, None], blocks[slots], blocks[slots].mT)
        carry = geometry.transport(poses[v], poses[u])
        coupling = carry @ (cross * (slots >= 0)[:, None, None])
        relative = blocks[v] + carry @ blocks[u] @ carry.mT - coupling - coupling.mT
        costs, forces, stiffness = geometry.terms(poses, factors)
        moves = twists[v] - applied(carry, twists[u])
        costs = costs + (moves * (2 * forces + applied(stiffness, moves))).sum(1)
        forces = forces + applied(stiffness, moves)
        signs = np.where(kept[chosen], -_MOST_LEVERAGE, 1.0)
        system = np.eye(geometry.dof) + signs[:, None, None] * stiffness @ relative
        pulls = torch.linalg.solve_ex(torch.from_numpy(system), torch.from_numpy(forces))[0].numpy()
        yield self.rise_seconds
        rises = costs - signs * (forces * applied(relative, pulls)).sum(1)
        return np.where(np.isfinite(rises), rises, costs)

    def _weighted(self, weights: Array) -> Factors:
        factors = self.graph.factors
        return factors.scaled(torch.from_numpy(weights)) if (weights != 1).any() else factors


def completed(work: Work[Result]) -> Result:
    """Do all of the work at once."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result
