"""A solver that adds the team-wide correction and the stopping rule to a one-level solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from deepcord.graph import Reach, Views
from deepcord.network import NOTHING, Packets
from deepcord.solvers.base import Solver, State
from deepcord.solvers.calculus import Calculus
from deepcord.solvers.team.local_view import LocalView
from deepcord.solvers.team.member import Correction, Member
from deepcord.solvers.team.options import TeamOptions


@dataclass(frozen=True, eq=False)
class _Embargo:
    """One view's own poses from before a correction, which stand as its estimate until `commit`."""

    commit: int
    rows: slice
    poses: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class TeamState(State):
    """The members are changed in place, so a state cannot be stepped twice."""

    local: State
    members: tuple[Member, ...]
    embargoes: tuple[_Embargo, ...] = ()

    @property
    def estimate(self) -> Tensor:
        """A correction reaches robots at different times, and all publish it in the same round."""
        if not self.embargoes:
            return self.poses
        poses = self.poses.clone()
        for embargo in reversed(self.embargoes):
            poses[embargo.rows] = embargo.poses
        return poses


@dataclass(frozen=True)
class Team(Solver[TeamState]):
    """Runs `local` in every round, and the members' cycle of reports and answers beside it."""

    local: Solver[Any]
    options: TeamOptions

    @property
    def reach(self) -> Reach:
        return self.local.reach

    def init(self, views: Views, start: Tensor) -> TeamState:
        return self.join(views, start, 0)

    def join(self, views: Views, start: Tensor, round_: int) -> TeamState:
        local, on_host = self.local.join(views, start, round_), views.to("cpu")
        members = tuple(
            Member(LocalView.of(on_host, view), self.options, round_) for view in range(len(views))
        )
        if self.options.coarse_policy is not None:
            local = replace(local, since_correction=np.full(len(views), NOTHING))
        return TeamState(
            views=views,
            round=round_,
            poses=local.poses,
            ghosts=local.ghosts,
            parameters=local.parameters,
            local=local,
            members=members,
        )

    def reweighted(self, state: TeamState, views: Views) -> TeamState:
        on_host = views.to("cpu")
        for view, member in enumerate(state.members):
            member.reweight(LocalView.of(on_host, view))
        return replace(state, views=views, local=self.local.reweighted(state.local, views))

    def send(self, state: TeamState) -> Packets:
        packets = self.local.send(state.local)
        notes = dict(packets.notes)
        for member in state.members:
            for peer, carried in member.router.flush(state.round).items():
                link = member.view.links[peer]
                notes[link] = [*notes.get(link, ()), *carried]
        epochs = np.array([member.epoch for member in state.members])[state.views.link_view]
        return replace(packets, epochs=epochs, notes=notes)

    def step(self, state: TeamState, arrivals: Packets) -> TeamState:
        views, members = state.views, state.members
        corrections = [_deliver(member, state.round, arrivals) for member in members]
        state = _corrected(state, corrections, self.options.calculus)
        received = state.ghosts.overlaid(_not_ahead(arrivals, views, members), views)
        ghosts = _brought_up_to_date(received, views, members, self.options.calculus)
        local = self.local.step(state.local, replace(ghosts, notes=arrivals.notes))
        poses = local.with_ghosts(ghosts)
        for member in members:
            member.report(local.round, poses)
        embargoes = tuple(embargo for embargo in state.embargoes if embargo.commit >= local.round)
        verdicts = [member.verdict for member in members]
        agreed = all(verdict and verdict.settled and verdict.complete for verdict in verdicts)
        return replace(
            state,
            round=local.round,
            poses=local.poses,
            ghosts=received,
            parameters=local.parameters,
            converged=agreed,
            local=local,
            embargoes=() if agreed else embargoes,
        )


def _deliver(member: Member, round_: int, arrivals: Packets) -> Correction | None:
    links = member.view.links.items()
    stamps = arrivals.stamps.tolist()
    heard = {peer: stamps[link] for peer, link in links if stamps[link] != NOTHING}
    notes = {peer: arrivals.notes[link] for peer, link in links if link in arrivals.notes}
    return member.receive(round_, heard, notes)


def _corrected(
    state: TeamState, corrections: list[Correction | None], calculus: Calculus
) -> TeamState:
    """Move the own poses of the robots whose answers have come."""
    views, local, embargoes = state.views, state.local, list(state.embargoes)
    if local.since_correction is None:
        return state
    moved = np.array([correction is not None for correction in corrections])
    since = np.where(moved, 0, local.since_correction + (local.since_correction != NOTHING))
    poses = local.poses
    if moved.any():
        twists = poses.new_zeros(views.own_count, views.group.dof)
        for view, correction in enumerate(corrections):
            if correction is not None:
                rows = slice(*views.own_offsets[view : view + 2])
                twists[rows] = correction.twists[: rows.stop - rows.start].to(twists.device)
                embargoes.append(_Embargo(correction.commit, rows, poses[rows]))
        poses = calculus.retract(views.group, poses, twists)
    local = replace(local, poses=poses, since_correction=since)
    return replace(state, local=local, embargoes=tuple(embargoes))


def _not_ahead(arrivals: Packets, views: Views, members: tuple[Member, ...]) -> Packets:
    """Ignore poses that include a correction which their receiver is still waiting for."""
    newest = np.array([member.epoch if member.waiting else np.inf for member in members])
    ahead = arrivals.epochs > newest[views.link_view]
    return replace(arrivals, stamps=np.where(ahead, NOTHING, arrivals.stamps))


def _brought_up_to_date(
    ghosts: Packets, views: Views, members: tuple[Member, ...], calculus: Calculus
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
    return replace(ghosts, poses=calculus.retract(views.group, ghosts.poses, twists))
