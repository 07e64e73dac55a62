"""Gauss-Newton in steps that a caller can pause between, and what its factor says about edges."""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs, linearize
from deepcord.graph import FactorGraph
from deepcord.graph.gauge import gauge_nodes
from deepcord.linalg import BlockMatrix, BlockPattern, Factor, factorize
from deepcord.linalg.selected_inverse import inverse_blocks
from deepcord.robot.arrays import Array, Indices, Mask, applied, mapped_zeros
from deepcord.robot.geometry import Geometry

Result = TypeVar("Result")
Work = Generator[float, None, Result]
"""Yields about how many seconds of one core each piece took. Those come from sizes, not a clock."""

_LEAST_DAMPING, _DAMPING_STEP, _MOST_DAMPING = 1e-13, 1e3, 1e3
_BACKTRACKS, _ROUNDING, _MOST_TURN = 5, 1e-12, 1.5
# A factor that alone holds a node has the leverage 1, and must not be divided by 0.
_MOST_LEVERAGE = 1 - 1e-4
# Not zero, so that a node which only rejected factors reach still has a place.
_REJECTED_WEIGHT = 1e-9
# A thousand deviations off. No drift explains that, and even so low a weight would bend the map.
GROSS_COST = 1e6
_CALL_SECONDS, _SECONDS_AN_ENTRY, _SECONDS_A_PRODUCT = 4e-4, 5e-8, 1.2e-10


class Model(NamedTuple):
    """The linear problem at `poses`: its factor, and its minimum [n, dof]."""

    poses: Array
    factor: Factor
    twists: Array


class Fit(NamedTuple):
    """Where a descent ended. `costs` [m] are unweighted, and `model` is the last one factorised."""

    poses: Array
    costs: Array
    model: Model
    converged: bool


class Descent:
    """Gauss-Newton on one graph. Anchors stay fixed, or a part's first pose if it has none."""

    def __init__(self, geometry: Geometry, graph: FactorGraph) -> None:
        self.geometry, self.graph, self.held = geometry, graph, gauge_nodes(graph)
        rows = torch.from_numpy(np.where(self.held, -1, np.arange(graph.node_count)))
        self._pattern = BlockPattern.from_pairs(graph.node_count, rows[graph.factors.edges])
        panels = self._pattern.analysis.panels
        products = np.diff(panels.columns) @ np.diff(panels.row_starts).astype(np.float64) ** 2
        self.factor_bytes = 8 * int(panels.block_starts[-1]) * geometry.dof**2
        self.pass_seconds = _CALL_SECONDS + _SECONDS_AN_ENTRY * graph.edge_count * geometry.dof**2
        self._factor_seconds = _SECONDS_A_PRODUCT * float(products) * geometry.dof**3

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
        poses, damping, model, converged = torch.from_numpy(start), _LEAST_DAMPING, None, False
        for _ in range(steps):
            costs, gradient, blocks = linearize(poses, factors, self._pattern)
            cost, seconds = float(costs.sum()), self.pass_seconds
            enough = tolerance + _ROUNDING * cost
            # The last factor can tell that a new one is not worth its time.
            twists = (
                None if model is None or damping > _LEAST_DAMPING else model.factor.solve(-gradient)
            )
            if twists is None or not -float((gradient * twists).sum()) <= enough:
                # A factor is most of a robot's memory, so the old one goes first.
                model = factor = None
                factor = self._factorized(blocks, damping)
                twists, seconds = factor.solve(-gradient), seconds + self._factor_seconds
                model = Model(poses.numpy(), factor, twists.numpy())
            promise = -float((gradient * twists).sum())
            poses, reached = _searched(
                poses, twists, factors, cost, 1 if promise <= enough else _BACKTRACKS
            )
            yield seconds
            if converged := promise <= enough or damping >= _MOST_DAMPING:
                break
            damping *= 1 / _DAMPING_STEP if reached < cost else _DAMPING_STEP
            damping = max(damping, _LEAST_DAMPING)
        assert model is not None
        return Fit(poses.numpy(), self.costs(poses.numpy()), model, converged)

    def factor_at(self, poses: Array, weights: Array) -> Factor:
        blocks = linearize(torch.from_numpy(poses), self._weighted(weights), self._pattern).blocks
        return self._factorized(blocks, _LEAST_DAMPING)

    def rises(self, fit: Fit, chosen: Indices, kept: Mask) -> Work[Array]:
        """By how much the least cost with each chosen factor exceeds that without it.

        For one that is not `kept` this is its innovation, and for one that is, the innovation that
        it would have if it came last. It all comes from one linear problem, since the difference of
        two nodes' large covariances would not survive a mismatch.
        """
        (poses, factor, twists), geometry = fit.model, self.geometry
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
        yield self.pass_seconds + 3 * self._factor_seconds
        rises = costs - signs * (forces * applied(relative, pulls)).sum(1)
        return np.where(np.isfinite(rises), rises, costs)

    def _factorized(self, blocks: Tensor, damping: float) -> Factor:
        return factorize(BlockMatrix(self._pattern, blocks).damp_(damping), mapped_zeros)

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


def _searched(
    poses: Tensor, twists: Tensor, factors: Factors, cost: float, tries: int
) -> tuple[Tensor, float]:
    """The first of ever shorter steps that lowers the cost, or no step."""
    # A node that turns far in one step may leave a whole turn in a loop, which is a local minimum.
    twists = twists / (factors.group.distortion(twists).max() / _MOST_TURN).clamp(min=1)
    for _ in range(tries):
        moved = factors.group.retract(poses, twists)
        if (reached := float(edge_costs(moved, factors).sum())) < cost:
            return moved, reached
        twists = twists / 3
    return poses, cost
