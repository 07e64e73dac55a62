"""Sparse Levenberg-Marquardt on the whole graph: the reference for the distributed solvers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from deepcord.costs import Linearization, edge_costs, linearize
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import FactorGraph, Partition, Problem, Views
from deepcord.linalg import BlockMatrix, Factor, factorize
from deepcord.network import Links, Packets
from deepcord.solvers.base import REGULARIZATION, Solver, State
from deepcord.solvers.driver import run
from deepcord.solvers.status import Status

# A relative decrease below this is lost in the rounding of a sum of edge costs.
_ROUNDING = 1e-14
_NEGLIGIBLE_TWIST = 1e-12
_REFERENCE_TOLERANCE, _REFERENCE_ROUNDS = 1e-12, 5000
_BACKTRACKS = 8
_DAMPING_AFTER_FAILURE, _MOST_DAMPING = 1e-12, 1e8
# The actual decrease over the predicted one, below and above which the damping changes.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.5
# Secants are kept from steps that take less than this fraction off the cost.
_SECANTS, _NEAR_MINIMUM = 5, 1e-2
# The next step's promise understates all that is left.
_CAUTION = 10.0


class Secant(NamedTuple):
    """A past step s and its change of gradient y [n, dof], and 1 / s.y [R], or 0 if unusable."""

    step: Tensor
    change: Tensor
    weight: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class CentralState(State):
    """Adds the `model` at `poses`, the last `secants`, and each view's `damping` and `done` [R]."""

    model: Linearization
    secants: tuple[Secant, ...] = ()
    damping: Tensor
    done: Tensor


@dataclass(frozen=True)
class Central(Solver[CentralState]):
    """X <- X exp(-a (H + lambda diag H)^-1 g), with one factorisation a round.

    A step that fails is shortened (a < 1) instead of being solved for again, so the cost never
    rises. Where residuals are large, H = J^T J alone converges slowly, so near a minimum the last
    steps correct it, as in L-BFGS. Each view is a problem of its own, with no neighbours.

    Attributes:
        tolerance: converged once less than this fraction of the cost seems left to gain.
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
        hessian = BlockMatrix(views.pattern, blocks).damped(state.damping[views.own_view])
        factor = factorize(hessian)
        twists = _direction(views, factor, state.secants, gradient)
        twists = twists.masked_fill(state.done[views.own_view, None], 0.0)
        cost, promised = views.sum_over_edges(costs), -views.dot(gradient, twists)
        at_rest = promised <= _ROUNDING * cost
        at_rest |= views.dot(twists, twists) <= _NEGLIGIBLE_TWIST**2

        poses, full_cost = _line_search(state, twists, cost, promised, at_rest)
        model = linearize(poses, views.factors, views.pattern)
        gain = (cost - full_cost) / promised
        near = views.sum_over_edges(model.costs) > (1 - _NEAR_MINIMUM) * cost
        taken = views.group.difference(state.poses, poses).nan_to_num(0.0)
        secants = _remember(views, state.secants, taken, model.gradient - gradient, near)
        done = state.done | at_rest
        # Damping alone can make a step small, so only an undamped, accurate model is believed.
        believed = (state.damping <= REGULARIZATION) & (gain > _GOOD_GAIN)
        if self.tolerance is not None and believed.any():
            # This round's factor can tell that the next round is not worth its factorisation.
            following = _direction(views, factor, secants, model.gradient)
            remaining = -views.dot(model.gradient, following)
            done |= believed & (_CAUTION * remaining <= self.tolerance * (cost - promised))
        return replace(
            state,
            round=state.round + 1,
            poses=poses,
            model=model,
            secants=secants,
            damping=_next_damping(state.damping, gain),
            done=done,
            converged=self.tolerance is not None and bool(done.all()),
        )


def reference_optimum(graph: FactorGraph, start: Tensor) -> tuple[Tensor, float]:
    """The local minimum [n, size, size] that `start` leads to, and its cost, to within rounding."""
    problem = Problem(graph, Partition.contiguous(graph.node_count, 1), start)
    result = run(Central(_REFERENCE_TOLERANCE), problem, Links(), _REFERENCE_ROUNDS)
    if result.status is not Status.CONVERGED:
        raise DeepCordError(
            f"Levenberg-Marquardt found no minimum in {result.rounds} iterations. "
            "Try another start, and check the graph for wrong loop closures."
        )
    return result.poses, float(result.costs[-1])


def _direction(
    views: Views, factor: Factor, secants: tuple[Secant, ...], gradient: Tensor
) -> Tensor:
    """The step [n, dof] of L-BFGS's two loops, with `factor` as the first guess of the Hessian."""
    shares = []
    for step, change, weight in reversed(secants):
        shares.append((weight * views.dot(step, gradient))[views.own_view, None])
        gradient = gradient - shares[-1] * change
    twists = factor.solve(gradient)
    for (step, change, weight), share in zip(secants, reversed(shares), strict=True):
        excess = (weight * views.dot(change, twists))[views.own_view, None]
        twists = twists + (share - excess) * step
    return -twists


def _remember(
    views: Views, secants: tuple[Secant, ...], step: Tensor, change: Tensor, near: Tensor
) -> tuple[Secant, ...]:
    """Add a secant. A view that is far from a minimum, or met negative curvature, forgets all."""
    curvature = views.dot(step, change)
    usable = near & (curvature > 0)
    if not usable.any():
        return ()
    latest = (*secants, Secant(step, change, 1 / curvature))[-_SECANTS:]
    return tuple(old._replace(weight=old.weight.where(usable, 0.0)) for old in latest)


def _line_search(
    state: CentralState, twists: Tensor, cost: Tensor, slope: Tensor, at_rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The best poses found along `twists`, and the full step's cost [R]."""
    views = state.views

    def attempt(length: Tensor) -> tuple[Tensor, Tensor]:
        moved = views.group.retract(state.poses, length[views.own_view, None] * twists)
        return moved, views.sum_over_edges(edge_costs(moved, views.factors))

    length, searching = torch.ones_like(cost), ~state.done
    poses, best = state.poses, cost
    moved, reached = attempt(length)
    overshot = searching & ~at_rest & ~(cost - reached > _GOOD_GAIN * slope)
    if overshot.any():
        returned, lower = _back_in_the_valley(views, moved)
        better = overshot & (lower < reached)
        moved = torch.where(better[views.own_view, None, None], returned, moved)
        reached = lower.where(better, reached)
    full_cost = reached
    for _ in range(_BACKTRACKS):
        better = searching & (reached < best)
        poses = torch.where(better[views.own_view, None, None], moved, poses)
        best = reached.where(better, best)
        searching = searching & ~at_rest & ~(cost - best > _POOR_GAIN * length * slope)
        if not searching.any():
            break
        # The minimum of the parabola through the cost, its slope and the last attempt.
        shrink = length * slope / (reached - cost + 2 * length * slope)
        length = length * shrink.nan_to_num(0.0).clamp(0.1, 0.7)
        moved, reached = attempt(length)
    return poses, full_cost


def _back_in_the_valley(views: Views, poses: Tensor) -> tuple[Tensor, Tensor]:
    """The poses after a Gauss-Newton step, and their [R] cost.

    A long chain bends along a curved valley of the cost. A straight step along it climbs the steep
    side, however right its length is.
    """
    _, gradient, blocks = linearize(poses, views.factors, views.pattern)
    factor = factorize(BlockMatrix(views.pattern, blocks).damp_(REGULARIZATION))
    poses = views.group.retract(poses, -factor.solve(gradient))
    return poses, views.sum_over_edges(edge_costs(poses, views.factors))


def _next_damping(damping: Tensor, gain: Tensor) -> Tensor:
    raised = (4 * damping).clamp(_DAMPING_AFTER_FAILURE, _MOST_DAMPING)
    eased = (damping / 10).clamp(min=REGULARIZATION)
    return torch.where(gain > _GOOD_GAIN, eased, torch.where(gain > _POOR_GAIN, damping, raised))
