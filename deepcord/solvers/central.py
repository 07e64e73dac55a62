"""Sparse Levenberg-Marquardt on the whole graph: the reference for the distributed solvers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import Linearization, edge_costs, linearize
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import FactorGraph, Partition, Problem, Views
from deepcord.linalg import BlockMatrix, factorize
from deepcord.network import Links, Packets
from deepcord.solvers.base import REGULARIZATION, Solver, State
from deepcord.solvers.driver import run
from deepcord.solvers.status import Status

# A relative decrease below this is lost in the rounding of a sum of edge costs.
_TIGHTEST = 1e-14
_NEGLIGIBLE_TWIST = 1e-12
_REFERENCE_ROUNDS = 2000
_BACKTRACKS = 8
_DAMPING_AFTER_FAILURE, _MOST_DAMPING = 1e-8, 1e8
# The actual decrease over the predicted one, below and above which the damping changes.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class CentralState(State):
    """Adds the `model` at `poses`, and each view's `damping` [R] and whether it is `done` [R]."""

    model: Linearization
    damping: Tensor
    done: Tensor


@dataclass(frozen=True)
class Central(Solver[CentralState]):
    """X <- X exp(-a (H + lambda diag H)^-1 g), with one factorisation a round.

    A step that fails is shortened (a < 1) instead of being solved for again, so the cost never
    rises. Each view is a problem of its own, and must have no neighbours.

    Attributes:
        tolerance: converged once the next step promises less than this fraction of the cost.
            None never says so.
    """

    tolerance: float | None = None

    def init(self, views: Views, start: Tensor) -> CentralState:
        if views.link_count:
            raise InputError("central needs the whole graph in one view. Give it to one robot.")
        return CentralState(
            views=views,
            poses=start,
            ghosts=Packets.at_rest(views, start, with_velocities=False),
            model=linearize(start, views.factors, views.pattern),
            damping=start.new_full((len(views),), REGULARIZATION),
            done=views.held.new_zeros(len(views)),
        )

    def step(self, state: CentralState, arrivals: Packets) -> CentralState:
        if state.done.all():
            return replace(state, round=state.round + 1)
        views, (costs, gradient, blocks) = state.views, state.model
        hessian = BlockMatrix(views.pattern, blocks)
        factor = factorize(hessian.damped(state.damping[views.own_view]))
        twists = -factor.solve(gradient).masked_fill(state.done[views.own_view, None], 0.0)
        cost, slope = views.sum_over_edges(costs), -_dot(views, gradient, twists)
        promised = 2 * slope - _dot(views, twists, hessian @ twists)
        enough = max(self.tolerance or 0.0, _TIGHTEST) * cost
        at_rest = (promised <= enough) | (_dot(views, twists, twists) <= _NEGLIGIBLE_TWIST**2)

        poses, full_cost = _line_search(state, twists, cost, slope, at_rest)
        model = linearize(poses, views.factors, views.pattern)
        # This round's factor can tell that the next round is not worth its factorisation.
        remaining = _dot(views, model.gradient, factor.solve(model.gradient))
        gain = (cost - full_cost) / promised
        undamped = state.damping <= REGULARIZATION
        done = state.done | (undamped & (gain > _GOOD_GAIN) & (remaining <= enough))
        # Damping alone can make a step small, but then the model is accurate and it must be eased.
        done |= at_rest & (undamped | ~(gain > _GOOD_GAIN) | (promised <= _TIGHTEST * cost))
        return replace(
            state,
            round=state.round + 1,
            poses=poses,
            model=model,
            damping=_next_damping(state.damping, gain),
            done=done,
            converged=self.tolerance is not None and bool(done.all()),
        )


def reference_optimum(graph: FactorGraph, start: Tensor) -> tuple[Tensor, float]:
    """The local minimum [n, size, size] that `start` leads to, and its cost, to within rounding."""
    problem = Problem(graph, Partition.contiguous(graph.node_count, 1), start)
    result = run(Central(_TIGHTEST), problem, Links(), _REFERENCE_ROUNDS)
    if result.status is not Status.CONVERGED:
        raise DeepCordError(
            f"Levenberg-Marquardt found no minimum in {result.rounds} iterations. "
            "Try another start, and check the graph for wrong loop closures."
        )
    return result.poses, float(result.costs[-1])


def _dot(views: Views, first: Tensor, second: Tensor) -> Tensor:
    return views.sum_over_nodes((first * second).sum(1))


def _line_search(
    state: CentralState, twists: Tensor, cost: Tensor, slope: Tensor, at_rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The best poses found along `twists`, and the cost [R] of the full step."""
    views = state.views

    def attempt(length: Tensor) -> tuple[Tensor, Tensor]:
        moved = views.group.retract(state.poses, length[views.own_view, None] * twists)
        return moved, views.sum_over_edges(edge_costs(moved, views.factors))

    length, searching = torch.ones_like(cost), ~state.done
    poses, best = state.poses, cost
    moved, reached = attempt(length)
    full_cost = reached
    for _ in range(_BACKTRACKS):
        better = searching & (reached < best)
        poses = torch.where(better[views.own_view, None, None], moved, poses)
        best = torch.where(better, reached, best)
        searching = searching & ~at_rest & ~(cost - best > _GOOD_GAIN * length * slope)
        if not searching.any():
            break
        # The minimum of the parabola through the cost, its slope and the last attempt.
        shrink = length * slope / (reached - cost + 2 * length * slope)
        length = length * shrink.nan_to_num(0.0).clamp(0.1, 0.7)
        moved, reached = attempt(length)
    return poses, full_cost


def _next_damping(damping: Tensor, gain: Tensor) -> Tensor:
    raised = (4 * damping).clamp(_DAMPING_AFTER_FAILURE, _MOST_DAMPING)
    eased = (damping / 10).clamp(min=REGULARIZATION)
    return torch.where(gain > _GOOD_GAIN, eased, torch.where(gain > _POOR_GAIN, damping, raised))
