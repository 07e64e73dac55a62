"""The layer that puts estimated deviations in place of the stated ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs.information import rescaled, with_information
from deepcord.graph import Views
from deepcord.network import Note, Packets
from deepcord.solvers.layer import innermost
from deepcord.solvers.noise.neighbourhood import Neighbourhood, Network
from deepcord.solvers.noise.notes import Deviations, DeviationsTaken, Path
from deepcord.solvers.robust.weights import Announcements, edges_over
from deepcord.solvers.waiting import Waiting, WaitingState

_NOISE = "noise"
# Paths and first estimates each take their time, and so may a neighbour's screening.
_PATIENCES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatedState(WaitingState):
    """`views` have the stated information, and those of `inner` the estimated.

    Attributes:
        in_use: [E, dof] the logarithms of the estimated variances over the stated ones.
        unsaid: the paths that are still to be sent, each with its link.
    """

    in_use: Tensor
    neighbourhood: Neighbourhood
    announcements: Announcements[Deviations]
    unsaid: list[tuple[int, Note]]

    @property
    def log_variances(self) -> Tensor:
        return self.in_use


@dataclass(frozen=True)
class Estimated(Waiting[EstimatedState]):
    """A one-robot solver that estimates the noise of its edges, and tells their other ends.

    `inner` begins after the estimate at the start, since deviations that are far off would bend the
    map and misshape the clusters. The robot estimates again once the map is steady and its outliers
    are known, and the team stops only once that changes nothing.

    Attributes:
        owners: each node's robot, where one view holds the graph of a whole team.
        network: weighs single edges, once their classes' deviations are settled.
    """

    owners: tuple[int, ...] | None = None
    network: Network | None = None

    def join(self, views: Views, start: Tensor, round_: int) -> EstimatedState:
        owners = None if self.owners is None else torch.tensor(self.owners)[views.node_index]
        neighbourhood = Neighbourhood(views, owners, self.network)
        return EstimatedState.wrapping(
            self.inner.join(views, start, round_),
            views=views,
            since=round_,
            in_use=start.new_zeros(len(views.factors), views.group.dof),
            neighbourhood=neighbourhood,
            announcements=Announcements(views.link_count, Deviations, DeviationsTaken),
            unsaid=[*enumerate(neighbourhood.own_paths())],
        )

    def reweighted(self, state: EstimatedState, views: Views) -> EstimatedState:
        state = replace(state, views=views)
        return replace(state, inner=self.inner.reweighted(state.inner, _in_use(state, views)))

    def send(self, state: EstimatedState) -> Packets:
        packets = state.announcements.attached(super().send(state)).with_notes(state.unsaid)
        state.unsaid.clear()
        return packets

    def step(self, state: EstimatedState, arrivals: Packets) -> EstimatedState:
        before, state = state.in_use, _listened(state, arrivals)
        if not state.running:
            return self._waiting(state, arrivals)
        verdict = None if (member := state.member) is None else member.verdict
        inner = self.inner.step(state.inner, arrivals.with_notes(state.unread))
        state, neighbourhood = state.around(inner, unread=()), state.neighbourhood
        if member is None:
            state = _reviewed(state, state.judging)
            state = replace(state, converged=state.converged and neighbourhood.settled)
        elif member.verdict is not verdict and not state.converged:
            state = _reviewed(state, state.judging or not member.may_reweight)
            links = (member.view.links[peer] for peer in member.router.alive)
            taken = all(map(state.announcements.is_taken, links))
            member.hold(_NOISE, not (neighbourhood.settled and taken))
        if state.in_use.equal(before):
            return state
        views = _in_use(state, state.inner.views)
        return replace(state, inner=self.inner.reweighted(state.inner, views), converged=False)

    def _waiting(self, state: EstimatedState, arrivals: Packets) -> EstimatedState:
        neighbourhood, round_ = state.neighbourhood, state.round + 1
        ghosts = state.ghosts.overlaid(arrivals, state.views)
        state = replace(state, ghosts=ghosts).keeping(arrivals.all_notes)
        poses, trust = state.with_ghosts(ghosts), innermost(state).views.edge_trust
        if neighbourhood.opens(poses, trust, self.has_waited(state, _PATIENCES)):
            state = _told(state)
        if not neighbourhood.is_open:
            return state.at_round(round_)
        inner = self.inner.join(_in_use(state, state.views), poses, round_)
        state = state.around(inner, running=True)
        if state.member is not None:
            state.member.holds.add(_NOISE)
        return state


def _listened(state: EstimatedState, arrivals: Packets) -> EstimatedState:
    neighbourhood, in_use = state.neighbourhood, state.in_use.clone()
    for link, path in arrivals.notes_of(Path):
        neighbourhood.hear(link, path)
    for link, deviations in state.announcements.read(arrivals).items():
        neighbourhood.hear(link, deviations)
        in_use[edges_over(state.views, link, owned=False)] = deviations.in_use
    return replace(state, in_use=in_use)


def _reviewed(state: EstimatedState, judging: bool) -> EstimatedState:
    changed = state.neighbourhood.revises(state.working_poses, innermost(state).views, judging)
    return _told(state) if changed else state


def _told(state: EstimatedState) -> EstimatedState:
    """With the robot's newest deviations on the edges that it owns, and on their way."""
    views, neighbourhood = state.views, state.neighbourhood
    in_use = neighbourhood.by_edge.where(views.edge_owned[:, None], state.in_use)
    for link in range(views.link_count):
        owned = in_use[edges_over(views, link, owned=True)]
        found = neighbourhood.classes, neighbourhood.evidence
        state.announcements.tell(link, state.round, owned, *found)
    return replace(state, in_use=in_use)


def _in_use(state: EstimatedState, views: Views) -> Views:
    """With the trust that `views` have, and the estimated information."""
    stated = state.views.as_measured
    measured = with_information(stated, rescaled(stated.information, state.in_use))[0]
    return views.weighted(views.edge_trust, state.working_poses, None, measured)
