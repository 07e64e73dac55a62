"""The simulator's solver on one robot's view, fed link by link and set by the team's clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.deployment.share import Share
from deepcord.deployment.wire import Body, Layout
from deepcord.graph import Batch, Problem
from deepcord.network import NOTHING, Packets
from deepcord.solvers import Solver, State
from deepcord.solvers.aligned.solver import UNPLACED
from deepcord.solvers.base import Alignment
from deepcord.solvers.robust import odometry_start


@dataclass(frozen=True, eq=False)
class _Standing:
    """[V, size, size] own poses and ghosts, and the [E] edges that were rejected, at one time."""

    poses: Tensor
    rejected: Tensor | None


class Estimator:
    """It knows rounds and bodies, and nothing of bytes or seconds.

    Attributes:
        moving, coarse: as in `Layout`.
        history: after each step, the round, the cost of the robot's edges, and any m, d and dt.
    """

    def __init__(self, share: Share, solver: Solver[Any]) -> None:
        start = odometry_start(share.graph, share.partition) if share.start is None else share.start
        problem = Problem(share.graph, share.partition, start)
        batch = Batch.of([problem], solver.reach, share.robot)
        self._solver, self._start, self.views = solver, batch.start, batch.views
        self._owned = self.views.factors.select(self.views.edge_owned)
        self._links = {peer: link for link, peer in enumerate(self.views.link_peer.tolist())}
        self.begin(0, None)
        self.moving = solver.send(self.state).velocities is not None
        self.coarse = self.state.since_correction is not None
        self.history: list[list[float]] = []

    def layout(self, peer: int) -> Layout:
        views, link = self.views, self._links[peer]
        nodes = int(views.ghost_offsets[link + 1] - views.ghost_offsets[link])
        edges = int(((views.edge_link == link) & ~views.edge_owned).sum())
        return Layout(views.group, int(views.team_sizes[0]), nodes, edges, self.moving, self.coarse)

    @torch.no_grad()
    def begin(self, round_: int, saved: Checkpoint | None) -> None:
        """Start afresh in the team's round `round_`, from the share or from a checkpoint."""
        start = self._start if saved is None else saved.poses
        self.state: State = self._solver.join(self.views, start, round_)
        self._heard = np.zeros(self.views.link_count, dtype=bool)
        self._reported: dict[int, _Standing] = {}
        if saved is not None:
            self.state = self.state.aligned_as(Alignment(saved.frame, saved.placed))

    def skip_to(self, round_: int) -> None:
        if round_ > self.state.round:
            self.state = self.state.at_round(round_)

    @torch.no_grad()
    def send(self) -> dict[int, Body]:
        """This round's bodies, by neighbour."""
        packets, bodies = self._solver.send(self.state), {}
        for peer, link in self._links.items():
            rows = slice(*self.views.shared_offsets[link : link + 2])
            bodies[peer] = Body(
                stamp=int(packets.stamps[link]),
                epoch=int(packets.epochs[link]),
                poses=packets.poses[rows],
                velocities=None if packets.velocities is None else packets.velocities[rows],
                step=1.0 if packets.steps is None else float(packets.steps[link]),
                notes=packets.notes.get(link, ()),
            )
        return bodies

    @torch.no_grad()
    def step(self, bodies: Mapping[int, Sequence[Body]]) -> bool:
        """Take a round with what each neighbour has sent. One that ends in NaN is undone."""
        arrivals = self._arrivals(bodies)
        state = self._solver.step(self.state, arrivals)
        if not state.poses.isfinite().all():
            return False
        self.state, chosen = state, state.parameters
        self._heard |= arrivals.stamps != NOTHING
        member = state.member
        if member is not None and member.reported == state.round:
            earlier = dict(list(self._reported.items())[-1:])
            self._reported = earlier | {state.round: _Standing(state.working_poses, state.rejected)}
        steering = [] if chosen is None else [chosen.mass, chosen.damping, chosen.step]
        self.history.append([state.round, self.cost(), *map(float, steering)])
        return True

    @property
    def poses(self) -> Tensor:
        """[n, size, size] the estimate of the robot's own nodes."""
        if self.state.converged:
            return self._standing().poses[: self.views.own_count]
        return self.state.estimate

    def cost(self) -> float:
        """Of the kept edges that the robot owns, but for those to robots that it has not heard."""
        views, standing = self.views, self._standing()
        known = np.append(self._heard & ~self.state.unmet, True)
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

    def checkpoint(self) -> Checkpoint:
        state = self.state
        alignment = state.alignment or Alignment(UNPLACED, self.views.held)
        poses = self._standing().poses if state.converged else state.with_ghosts(state.ghosts)
        return Checkpoint(state.round, poses, alignment.placed, alignment.frame)

    def _standing(self) -> _Standing:
        """After a verdict, that of the report which the leader judged.

        Since then, a neighbour that restarted may have pulled the robot anywhere.
        """
        state, member = self.state, self.state.member
        if state.converged and member is not None and member.verdict is not None:
            return self._reported[member.verdict.taken]
        return _Standing(state.working_poses, state.rejected)

    def _arrivals(self, bodies: Mapping[int, Sequence[Body]]) -> Packets:
        views = self.views
        stamps, epochs = np.full(views.link_count, NOTHING), np.zeros(views.link_count, np.int64)
        poses = self._start[views.own_count :].clone()
        velocities = poses.new_zeros(len(poses), views.group.dof)
        steps, notes = poses.new_ones(views.link_count), {}
        for peer, arrived in bodies.items():
            if not arrived:
                continue
            link, newest = self._links[peer], max(arrived, key=lambda body: body.stamp)
            rows = slice(*views.ghost_offsets[link : link + 2])
            stamps[link], epochs[link], poses[rows] = newest.stamp, newest.epoch, newest.poses
            if newest.velocities is not None:
                velocities[rows], steps[link] = newest.velocities, newest.step
            if carried := [note for body in arrived for note in body.notes]:
                notes[link] = carried
        motion: tuple[Tensor | None, Tensor | None] = (
            (velocities, steps) if self.moving else (None, None)
        )
        return Packets(stamps, epochs, poses, *motion, notes)
