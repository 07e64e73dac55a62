"""Distributed Jacobi: each robot takes a Gauss-Newton step with its neighbours held still."""

from dataclasses import dataclass, replace

from torch import Tensor

from deepcord.costs import linearize
from deepcord.graph import Views
from deepcord.linalg import REGULARIZATION, BlockMatrix, solve
from deepcord.network import Packets
from deepcord.solvers.base import Solver, State


@dataclass(frozen=True)
class Jacobi(Solver[State]):
    """X <- X exp(-rate H^-1 g), with a fresh H and the ghosts as last received."""

    rate: float = 1.0

    def init(self, views: Views, start: Tensor) -> State:
        ghosts = Packets.at_rest(views, start, with_velocities=False)
        return State(views=views, poses=start[: views.own_count], ghosts=ghosts)

    def step(self, state: State, arrivals: Packets) -> State:
        views = state.views
        ghosts = state.ghosts.overlaid(arrivals, views)
        _, gradient, blocks = linearize(state.with_ghosts(ghosts), views.factors, views.pattern)
        hessian = BlockMatrix(views.pattern, blocks).damp_(REGULARIZATION)
        twists = -self.rate * solve(hessian, gradient, views.own_view)
        poses = views.group.retract(state.poses, twists)
        return replace(state, round=state.round + 1, poses=poses, ghosts=ghosts)
