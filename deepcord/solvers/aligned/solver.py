"""A one-robot solver that finds the team's frame, and then runs another solver in it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Views
from deepcord.graph.placement import best_motion
from deepcord.linalg.adjacency import label_components
from deepcord.network import NOTHING, Packets
from deepcord.network.router import patience
from deepcord.solvers.aligned.own_map import pieces_of, solved_alone
from deepcord.solvers.aligned.placement import (
    UNPLACED,
    WORLD,
    Placed,
    are_running,
    frames_of,
    placement_of,
)
from deepcord.solvers.base import Alignment, State
from deepcord.solvers.team.member import Member
from deepcord.solvers.waiting import Waiting, WaitingState

# A frame that comes over few of a robot's edges waits, in case it also comes over more of them.
_ENOUGH_SUPPORT = 0.25
_PATIENCES_FOR_SUPPORT, _PATIENCES_FOR_PEERS = 2, 6


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedState(WaitingState):
    """A robot's state while it looks for the team's frame. `ghosts` are in their senders' frames.

    It waits `since` it entered its frame, and notes stay `unread` until `inner` runs in theirs.

    Attributes:
        frame: WORLD if it goes back to a fixed node, and otherwise the robot that founded it.
        placed: [n] the own nodes that are known to be in that frame.
        tempted: for how many rounds a better frame has been on offer.
        met: [L] the neighbours whose poses `inner` has had. Edges to the others are slack.
    """

    frame: int = UNPLACED
    placed: Tensor
    tempted: int = 0
    unread: tuple[tuple[int, Placed], ...] = ()
    met: NDArray[np.bool_]

    @property
    def peer_frames(self) -> NDArray[np.int64]:
        """[L] the frame that each neighbour was last in."""
        return frames_of(self.ghosts.placements)

    @property
    def estimate(self) -> Tensor:
        return self.inner.estimate if self.running else self.poses

    @property
    def rejected(self) -> Tensor | None:
        return self.inner.rejected if self.running else None

    @property
    def working_poses(self) -> Tensor:
        return self.inner.working_poses if self.running else self.with_ghosts(self.ghosts)

    @property
    def member(self) -> Member | None:
        return self.inner.member if self.running else None

    @property
    def alignment(self) -> Alignment:
        return Alignment(self.frame, self.placed)

    @property
    def unmet(self) -> NDArray[np.bool_]:
        return ~self.met if self.running else self.peer_frames != self.frame

    def aligned_as(self, alignment: Alignment) -> Self:
        return replace(self, frame=alignment.frame, placed=alignment.placed, since=self.round)


@dataclass(frozen=True)
class Aligned(Waiting[AlignedState]):
    """Each robot solves its own graph, founds a frame, and moves to any lower one that it hears of.

    So the world's frame spreads from the robots with priors, or else that of the lowest-numbered
    robot. `inner` begins once the neighbours are in the same frame or silent, hears only those that
    are in it, and begins again after a move. Wrap it in `Separately` for more than one view.

    With a `shared_start`, every robot is in the world's frame already, and only waits to begin.
    """

    shared_start: bool = False

    @property
    def aligns(self) -> bool:
        return True

    def join(self, views: Views, start: Tensor, round_: int) -> AlignedState:
        ghosts = Packets.at_rest(views, start, with_velocities=False)
        return AlignedState.wrapping(
            self.inner.join(views, start, round_),
            ghosts=replace(ghosts, stamps=np.full(views.link_count, round_)),
            frame=WORLD if self.shared_start else UNPLACED,
            placed=views.held | self.shared_start,
            since=round_ * self.shared_start,
            met=np.zeros(views.link_count, dtype=bool),
        )

    def reweighted(self, state: AlignedState, views: Views) -> AlignedState:
        state = replace(state, views=views)
        if not state.running:
            return state
        return replace(state, inner=self.inner.reweighted(state.inner, _among_met(state)))

    def send(self, state: AlignedState) -> Packets:
        packets = super().send(state)
        if not state.running:
            own = Packets.of_boundary(state.views, state.round, state.poses)
            packets = replace(packets, stamps=own.stamps, poses=own.poses)
        placements = np.full_like(packets.stamps, placement_of(state.frame, state.running))
        placed = ((link, Placed(state.frame, note)) for link, note in packets.all_notes)
        return replace(packets, placements=placements, notes={}).with_notes(placed)

    def step(self, state: AlignedState, arrivals: Packets) -> AlignedState:
        if state.frame == UNPLACED:
            state = _founded(state)
        state = self._moved(_listened(state, arrivals))
        if state.running:
            state = self._run(state, arrivals)
        elif self._may_begin(state):
            state = self._begun(state)
        return replace(state, round=state.round + 1)

    def _heard(self, state: AlignedState) -> NDArray[np.bool_]:
        """[L] the neighbours that are not silent."""
        quiet = state.round - np.maximum(state.ghosts.stamps, state.since)
        return np.asarray(quiet < patience(self.lockstep))

    def _moved(self, state: AlignedState) -> AlignedState:
        """The state in the lowest frame that is on offer."""
        views, frames = state.views, state.peer_frames
        best = int(frames.min(initial=state.frame))
        # A founder that restarts finds its old frame in use, and has to enter it like anyone else.
        returning = not state.running and state.frame == views.robots[0]
        running = are_running(state.ghosts.placements)
        offering = (frames == best) & (best < state.frame or returning & running)
        if not offering.any():
            return replace(state, tempted=0)
        trusted = views.edge_link[views.edge_inter & (views.edge_trust > 0)]
        support = np.bincount(trusted.numpy(), minlength=views.link_count)
        weak = support[offering].sum() <= _ENOUGH_SUPPORT * support[self._heard(state)].max(
            initial=0
        )
        if weak and state.tempted < _PATIENCES_FOR_SUPPORT * patience(self.lockstep):
            return replace(state, tempted=state.tempted + 1)
        state = _placed(replace(state, placed=views.held), offering, carry=True)
        since = state.round if best < state.frame else state.since
        return replace(state, frame=best, since=since, tempted=0, running=False, converged=False)

    def _may_begin(self, state: AlignedState) -> bool:
        elsewhere = self._heard(state) & (state.peer_frames != state.frame)
        return self.has_waited(state, _PATIENCES_FOR_PEERS) or not elsewhere.any()

    def _begun(self, state: AlignedState) -> AlignedState:
        met = state.peer_frames == state.frame
        state = _placed(replace(state, met=met), met, carry=False)
        start = state.with_ghosts(state.ghosts)
        inner = self.inner.join(_among_met(state, start), start, state.round + 1)
        return replace(state, inner=inner, running=True)

    def _run(self, state: AlignedState, arrivals: Packets) -> AlignedState:
        ours = placement_of(state.frame, running=True)
        stamps = np.where(arrivals.placements == ours, arrivals.stamps, NOTHING)
        present = {link: () for link in arrivals.notes if state.ghosts.placements[link] == ours}
        due = ((link, each.note) for link, each in state.unread if each.frame == state.frame)
        arrivals = replace(arrivals, stamps=stamps, notes=present).with_notes(due)
        if (first := (stamps != NOTHING) & ~state.met).any():
            state = self.reweighted(replace(state, met=state.met | first), state.views)
            arrivals = _sure_to_be_taken(arrivals, first, state.inner)
        unread = tuple(each for each in state.unread if each[1].frame < state.frame)
        inner = self.inner.step(state.inner, arrivals)
        return state.around(inner, round=state.round, ghosts=state.ghosts, unread=unread)


def _sure_to_be_taken(arrivals: Packets, links: NDArray[np.bool_], inner: State) -> Packets:
    """Over these [L] links, even late poses beat the ghosts, which are in another frame."""
    stamps = np.maximum(arrivals.stamps, inner.ghosts.stamps)
    epochs = np.minimum(arrivals.epochs, 0 if inner.member is None else inner.member.epoch)
    return replace(
        arrivals,
        stamps=np.where(links, stamps, arrivals.stamps),
        epochs=np.where(links, epochs, arrivals.epochs),
    )


def _founded(state: AlignedState) -> AlignedState:
    views, pieces = state.views, pieces_of(state.views)
    # A piece that meets no other robot is held only to fix its gauge.
    inner_edges = views.factors.edges[~views.edge_inter].numpy()
    parts = torch.from_numpy(label_components(views.own_count, inner_edges))
    anchored = bool(torch.isin(parts[views.held], parts[views.shared]).any())
    home = pieces[views.held] if anchored else pieces.bincount().argmax()
    return replace(
        state,
        poses=solved_alone(views, state.poses),
        frame=WORLD if anchored else int(views.robots[0]),
        placed=torch.isin(pieces, home) | views.held,
        since=state.round,
    )


def _listened(state: AlignedState, arrivals: Packets) -> AlignedState:
    # A robot moves to lower frames only, so notes of a higher one will never be of use.
    state = replace(state, ghosts=state.ghosts.overlaid(arrivals, state.views))
    unread = (*state.unread, *arrivals.notes_of(Placed))
    return replace(state, unread=()).keeping(x for x in unread if x[1].frame <= state.frame)


def _placed(state: AlignedState, links: NDArray[np.bool_], carry: bool) -> AlignedState:
    """Move each piece that is not yet placed to fit its edges over these [L] links.

    Doubted edges will do for a piece that has no others. With `carry`, the robot is changing
    frames, and pieces without any such edges follow the first that has some.
    """
    views, pieces = state.views, pieces_of(state.views)
    everything, usable = state.with_ghosts(state.ghosts), _over(views, links)
    edge_pieces, trusted = pieces[views.factors.edges.amin(dim=1)], usable & (views.edge_trust > 0)
    poses, placed = state.poses.clone(), torch.isin(pieces, pieces[state.placed])
    for edges in (trusted, usable):
        for piece in edge_pieces[edges].unique().tolist():
            if not placed[nodes := pieces == piece].any():
                bridges = views.as_measured.select(edges & (edge_pieces == piece))
                motion = best_motion(bridges, everything, len(poses), views.trust is not None)
                moving = ~placed if carry else nodes
                poses[moving], placed, carry = motion @ state.poses[moving], placed | nodes, False
    return replace(state, poses=poses, placed=placed)


def _over(views: Views, links: NDArray[np.bool_]) -> Tensor:
    """[E] the edges that lead over these [L] links."""
    return torch.from_numpy(np.append(links, False))[views.edge_link]


def _among_met(state: AlignedState, poses: Tensor | None = None) -> Views:
    views = state.views
    poses = state.inner.with_ghosts(state.inner.ghosts) if poses is None else poses
    return views.weighted(views.edge_trust.masked_fill(_over(views, ~state.met), 0.0), poses)
