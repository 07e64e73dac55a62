"""A solver that adds the team-wide correction and the stopping rule to a one-level solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Views
from deepcord.network import NOTHING, Packets
from deepcord.policy import Cycle
from deepcord.solvers.autodiff import Autodiff
from deepcord.solvers.layer import Layer, LayerState
from deepcord.solvers.team.local_view import LocalView
from deepcord.solvers.team.member import Correction, Member
from deepcord.solvers.team.options import TeamOptions


@dataclass(frozen=True, eq=False)
class _Uncorrected:
    """One view's own poses from before a correction, which stand as its estimate until `commit`."""

    commit: int
    rows: slice
    poses: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class TeamState(LayerState):
    """`ghosts` are as received. Those of `inner` also have the corrections that they lack."""

    members: tuple[Member, ...]
    uncorrected: tuple[_Uncorrected, ...] = ()

    @property
    def estimate(self) -> Tensor:
        """A correction reaches robots at different times, and all publish it in the same round."""
        if not self.uncorrected:
            return self.poses
        poses = self.poses.clone()
        for earlier in reversed(self.uncorrected):
            poses[earlier.rows] = earlier.poses
        return poses

    @property
    def member(self) -> Member:
        return self.members[0]


@dataclass(frozen=True)
class Team(Layer[TeamState]):
    """Runs `inner` in every round, and the members' cycle of reports and answers beside it."""

    options: TeamOptions

    def join(self, views: Views, start: Tensor, round_: int) -> TeamState:
        inner, on_host = self.inner.join(views, start, round_), views.on_host
        members = tuple(
            Member(LocalView.of(on_host, view), self.options, round_) for view in range(len(views))
        )
        if self.options.coarse_policy is not None:
            inner = replace(inner, cycle=_cycle(members, np.full(len(views), NOTHING), round_))
            poses = inner.with_ghosts(inner.ghosts)
            for member in members:
                member.cluster(poses)
        return TeamState.wrapping(inner, members=members)

    def reweighted(self, state: TeamState, views: Views) -> TeamState:
        on_host, changed = (
            views.on_host,
            state.views.changed_by(views.edge_trust, views.as_measured),
        )
        for view in changed.nonzero()[:, 0].tolist():
            state.members[view].reweight(LocalView.of(on_host, view))
        return replace(state, views=views, inner=self.inner.reweighted(state.inner, views))

    def send(self, state: TeamState) -> Packets:
        packets = self.inner.send(state.inner)
        epochs = np.array([member.epoch for member in state.members])[state.views.link_view]
        return replace(packets, epochs=epochs).with_notes(
            (member.view.links[peer], note)
            for member in state.members
            for peer, notes in member.router.flush().items()
            for note in notes
        )

    def step(self, state: TeamState, arrivals: Packets) -> TeamState:
        views, members = state.views, state.members
        corrections = [_deliver(member, state.round, arrivals) for member in members]
        state = _corrected(state, corrections, self.options.autodiff)
        received = state.ghosts.overlaid(_not_ahead(arrivals, views, members), views)
        ghosts = _brought_up_to_date(received, views, members, self.options.autodiff)
        inner = self.inner.step(state.inner, replace(ghosts, notes=arrivals.notes))
        poses = inner.with_ghosts(ghosts)
        for member in members:
            member.report(inner.round, poses)
        verdicts = [member.verdict for member in members]
        agreed = all(verdict and verdict.settled and verdict.complete for verdict in verdicts)
        pending = (each for each in state.uncorrected if each.commit >= inner.round and not agreed)
        return state.around(inner, ghosts=received, converged=agreed, uncorrected=tuple(pending))


def _deliver(member: Member, round_: int, arrivals: Packets) -> Correction | None:
    links = member.view.links.items()
    stamps = arrivals.stamps.tolist()
    heard = {peer: stamps[link] for peer, link in links if stamps[link] != NOTHING}
    notes = {peer: arrivals.notes[link] for peer, link in links if link in arrivals.notes}
    return member.receive(round_, heard, notes)


def _corrected(
    state: TeamState, corrections: list[Correction | None], autodiff: Autodiff
) -> TeamState:
    """Move the own poses of the robots whose answers have come."""
    views, inner, uncorrected = state.views, state.inner, list(state.uncorrected)
    if inner.cycle is None:
        return state
    moved = np.array([correction is not None for correction in corrections])
    since = inner.cycle.since_correction
    since = np.where(moved, 0, since + (since != NOTHING))
    poses = inner.poses
    if moved.any():
        twists = poses.new_zeros(views.own_count, views.group.dof)
        for view, correction in enumerate(corrections):
            if correction is not None:
                rows = slice(*views.own_offsets[view : view + 2])
                twists[rows] = correction.twists[: rows.stop - rows.start].to(twists.device)
                uncorrected.append(_Uncorrected(correction.commit, rows, poses[rows]))
        poses = autodiff.retract(views.group, poses, twists)
    inner = replace(inner, poses=poses, cycle=_cycle(state.members, since, state.round))
    return replace(state, inner=inner, uncorrected=tuple(uncorrected))


def _cycle(members: tuple[Member, ...], since: NDArray[Any], round_: int) -> Cycle:
    places = [member.place(round_) for member in members]
    return Cycle(*np.array([since, *zip(*places, strict=True)], dtype=np.float64))


def _not_ahead(arrivals: Packets, views: Views, members: tuple[Member, ...]) -> Packets:
    """Ignore poses that include a correction which their receiver is still waiting for."""
    newest = np.array([member.epoch if member.waiting else np.inf for member in members])
    ahead = arrivals.epochs > newest[views.link_view]
    return replace(arrivals, stamps=np.where(ahead, NOTHING, arrivals.stamps))


def _brought_up_to_date(
    ghosts: Packets, views: Views, members: tuple[Member, ...], autodiff: Autodiff
) -> Packets:
    """Apply to each ghost the corrections that its sender will have applied since."""
    twists = None
    for member in members:
        for peer, link in member.view.links.items():
            if ghosts.epochs[link] >= member.epoch or peer not in member.router.alive:
                continue
            if twists is None:
                twists = ghosts.poses.new_zeros(len(ghosts.poses), views.group.dof)
            for correction in member.corrections:
                if correction.epoch > ghosts.epochs[link]:
                    missed = correction.twists[member.view.ghosts[peer]].to(twists.device)
                    twists[slice(*views.ghost_offsets[link : link + 2])] += missed
    if twists is None:
        return ghosts
    return replace(ghosts, poses=autodiff.retract(views.group, ghosts.poses, twists))
