"""The simulator's solver on one robot's view, kept in step with the team's round number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.deployment.share import Share
from deepcord.graph import Batch, Problem
from deepcord.network import NOTHING, Packets
from deepcord.solvers import Solver, State
from deepcord.solvers.aligned.placement import UNPLACED
from deepcord.solvers.base import Alignment
from deepcord.solvers.robust import odometry_start


@dataclass(frozen=True, eq=False)
class _Standing:
    """[V, size, size] own poses and ghosts, and the [E] edges that were rejected, at one time."""

    poses: Tensor
    rejected: Tensor | None


class Estimator:
    """Takes one robot's solver through its rounds. Bytes and seconds are left to the agent.

    Attributes:
        history: after each step, the round, the cost of the robot's edges, and any m, d and dt.
    """

    def __init__(self, share: Share, solver: Solver[Any]) -> None:
        start = odometry_start(share.graph, share.partition) if share.start is None else share.start
        problem = Problem(share.graph, share.partition, start)
        self.batch = batch = Batch.of([problem], solver.reach, share.robot)
        self._solver, self._start, self.views = solver, batch.start, batch.views
        self._owned = self.views.factors.select(self.views.edge_owned)
        self.begin(0, None)
        self.history: list[list[float]] = []

    @torch.no_grad()
    def begin(self, round_: int, saved: Checkpoint | None) -> None:
        """Start afresh in the team's round `round_`, from the share or from a checkpoint."""
        start = self._start if saved is None else saved.poses
        self.state: State = self._solver.join(self.views, start, round_)
        self._heard = np.zeros(self.views.link_count, dtype=bool)
        self._reported: dict[int, _Standing] = {}
        self._judged: _Standing | None = None
        if saved is not None:
            self.state = self.state.aligned_as(Alignment(saved.frame, saved.placed))

    def conclude(self, saved: Checkpoint) -> None:
        """Stand by the verdict that a checkpoint holds."""
        self._judged, self._heard[:] = _Standing(saved.poses, saved.rejected), True

    @property
    def converged(self) -> bool:
        return self._judged is not None

    def skip_to(self, round_: int) -> None:
        if round_ > self.state.round:
            self.state = self.state.at_round(round_)

    @torch.no_grad()
    def send(self) -> Packets:
        return self._solver.send(self.state)

    @torch.no_grad()
    def step(self, arrivals: Packets) -> bool:
        """Take a round with what each neighbour has sent. One that ends in NaN is undone."""
        state = self._solver.step(self.state, arrivals)
        if not state.poses.isfinite().all():
            return False
        self.state, chosen = state, state.parameters
        self._heard |= arrivals.stamps != NOTHING
        member = state.member
        if member is not None and member.reported == state.round:
            earlier = dict(list(self._reported.items())[-1:])
            self._reported = earlier | {state.round: _Standing(state.working_poses, state.rejected)}
        if state.converged and member is None:
            self._judged = _Standing(state.working_poses, state.rejected)
        elif state.converged and member is not None and member.verdict is not None:
            # Since that report, a neighbour that restarted may have pulled the robot anywhere.
            self._judged = self._reported[member.verdict.taken]
        steering = [] if chosen is None else [chosen.mass, chosen.damping, chosen.step]
        self.history.append([state.round, self.cost(), *map(float, steering)])
        return True

    @property
    def poses(self) -> Tensor:
        """[n, size, size] the estimate of the robot's own nodes."""
        if self._judged is None:
            return self.state.estimate
        return self._judged.poses[: self.views.own_count]

    def cost(self) -> float:
        """Of the kept edges that the robot owns, but for those to robots that it has not heard."""
        views, standing = self.views, self._standing()
        known = np.append(self._heard & (~self.state.unmet | self.converged), True)
        counted = torch.from_numpy(known)[views.edge_link]
        if standing.rejected is not None:
            counted &= ~standing.rejected
        costs = edge_costs(standing.poses, self._owned)[counted[views.edge_owned]]
        return float(costs.nansum().nan_to_num())

    @property
    def rejected(self) -> NDArray[np.int64] | None:
        """The share's edges that the robot owns and counts as outliers."""
        rejected = self._standing().rejected
        if rejected is None:
            return None
        return self.views.edge_index[rejected & self.views.edge_owned].numpy()

    def checkpoint(self, tolerance: float) -> Checkpoint:
        state, judged = self.state, self._judged
        alignment = state.alignment or Alignment(UNPLACED, self.views.held)
        where = alignment.placed, alignment.frame
        if judged is None:
            return Checkpoint(state.round, state.with_ghosts(state.ghosts), *where)
        return Checkpoint(state.round, judged.poses, *where, float(tolerance), judged.rejected)

    def _standing(self) -> _Standing:
        """After a verdict, that of the report which the leader judged."""
        return self._judged or _Standing(self.state.working_poses, self.state.rejected)
