"""The layer that changes the edges' weights between the team's corrections."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.costs.kinds import POSE
from deepcord.graph import Views
from deepcord.network import Packets
from deepcord.solvers.base import State
from deepcord.solvers.layer import Layer, LayerState
from deepcord.solvers.robust.annealing import Annealing
from deepcord.solvers.robust.sizes import ErrorSizes
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.threshold import Scales
from deepcord.solvers.robust.weights import Announcements, Weights, WeightsTaken, edges_over
from deepcord.solvers.team import TeamState
from deepcord.solvers.team.member import Member

_OUTLIERS = "outliers"
# Three times the deviation. Thresholds come from the costs themselves, and bear less than that.
_FAR_INFORMATION = 9.0


@dataclass(frozen=True, eq=False, kw_only=True)
class GraduatedState(LayerState):
    """`views` carry any screening's verdicts, and those of `inner` the present weights.

    The former are on the host, where all judging is done.

    Attributes:
        annealings: each view's.
        told: [E] the edges whose weights have come from their owners.
    """

    annealings: tuple[Annealing, ...]
    exchange: Announcements[Weights]
    told: Tensor

    @property
    def rejected(self) -> Tensor:
        return torch.cat([annealing.beyond for annealing in self.annealings])

    @property
    def judging(self) -> bool:
        return not all(annealing.decided for annealing in self.annealings)


@dataclass(frozen=True)
class Graduated(Layer[GraduatedState]):
    """An edge's owner sets its weight and tells the other end. The team stops only after that.

    `inner` is a `Team`, or for a robot with no neighbours a solver that stops by itself.
    """

    def join(self, views: Views, start: Tensor, round_: int) -> GraduatedState:
        given, views = views, views.on_host
        annealings, trust = _begun(views, start)
        if not trust.equal(views.edge_trust):
            given = given.weighted(trust.to(given.device), start)
        inner = self.inner.join(given, start, round_)
        state = GraduatedState.wrapping(
            inner,
            views=views,
            annealings=annealings,
            exchange=Announcements(views.link_count, Weights, WeightsTaken),
            told=torch.zeros_like(views.edge_owned),
        )
        for member in _members(inner):
            member.holds.add(_OUTLIERS)
        # Where the two ends cannot have begun with different weights, nothing need be said.
        uncertain = views.trust is not None or round_ > 0
        _announce(state, ~views.factors.of_kind(POSE) | uncertain)
        return state

    def reweighted(self, state: GraduatedState, views: Views) -> GraduatedState:
        """New verdicts, as when a neighbour joins late, start the schedule again.

        With other information alone, edges are judged by the old one, unless it is far off.
        """
        measured, poses = views.as_measured, state.working_poses
        if views.edge_trust.equal(state.views.edge_trust) and measured is not _in_use(state):
            if _is_near(measured, state.views.as_measured):
                return self._with_trust(state, _present_trust(state), measured)
            views = views.weighted((~state.rejected).to(poses), poses)
        for member in _members(state.inner):
            member.holds.add(_OUTLIERS)
        annealings, trust = _begun(views, poses)
        trust = trust.where(~state.told, _present_trust(state))
        state = replace(state, views=views, annealings=annealings)
        return self._with_trust(state, trust, measured)

    def send(self, state: GraduatedState) -> Packets:
        return state.exchange.attached(self.inner.send(state.inner))

    def step(self, state: GraduatedState, arrivals: Packets) -> GraduatedState:
        members = _members(state.inner)
        verdicts = [member.verdict for member in members]
        state = state.around(self.inner.step(state.inner, arrivals))
        views, trust, told = state.views, _present_trust(state).clone(), state.told.clone()
        for link, weights in state.exchange.read(arrivals).items():
            edges = edges_over(views, link, owned=False)
            trust[edges], told[edges] = weights.trust.to(trust), True
        answered = [view for view, each in enumerate(members) if each.verdict is not verdicts[view]]
        if not members:
            state, trust = _reviewed_alone(state, trust)
        elif answered and not state.converged:
            costs = edge_costs(state.working_poses.detach().cpu(), views.as_measured)
            for view in answered:
                rows = slice(*views.edge_offsets[view : view + 2])
                trust[rows] = _reviewed(state, view, members[view], costs[rows], trust[rows])
        return self._with_trust(replace(state, told=told), trust)

    def _with_trust(
        self, state: GraduatedState, trust: Tensor, measured: Factors | None = None
    ) -> GraduatedState:
        changed, views = trust != _present_trust(state), state.inner.views
        if measured is None and not changed.any():
            return state
        trust = trust.to(views.device)
        views = views.weighted(trust, state.working_poses, views.changed_by(trust), measured)
        state = replace(state, inner=self.inner.reweighted(state.inner, views), converged=False)
        _announce(state, changed)
        return state


def _present_trust(state: GraduatedState) -> Tensor:
    return state.inner.views.on_host.edge_trust


def _in_use(state: GraduatedState) -> Factors:
    return state.inner.views.as_measured


def _is_near(first: Factors, second: Factors) -> bool:
    assert first.information is not None and second.information is not None
    ratios = (first.information / second.information).diagonal(dim1=1, dim2=2).nan_to_num(1.0)
    return bool(ratios.maximum(1 / ratios).max() <= _FAR_INFORMATION)


def _members(inner: State) -> tuple[Member, ...]:
    return inner.members if isinstance(inner, TeamState) else ()


def _begun(views: Views, poses: Tensor) -> tuple[tuple[Annealing, ...], Tensor]:
    """Each view's schedule, and [E] weights that leave out what the [V, ...] `poses` flout."""
    annealings, poses = [], poses.detach().cpu()
    for view, nodes in map(views.single, range(len(views))):
        standing = Standing.in_view(view)
        believed = (view.edge_trust > 0) & ~standing.unmet(view.as_measured, poses[nodes])
        path = poses[nodes[: view.own_count]][~(view.anchors | view.points)[: view.own_count]]
        sizes = ErrorSizes.of(path, view.as_measured, standing.priors)
        scales = Scales(view.as_measured, sizes, standing, believed, view.edge_inter)
        annealings.append(Annealing(scales, view.edge_owned))
    return tuple(annealings), torch.cat([~each.beyond for each in annealings]).to(poses)


def _reviewed_alone(state: GraduatedState, trust: Tensor) -> tuple[GraduatedState, Tensor]:
    (annealing,), costs = state.annealings, edge_costs(state.poses, state.views.as_measured)
    weights = annealing.review(costs, trust, state.views.edge_owned, at_rest=state.converged)
    done = state.converged and annealing.decided
    return replace(state, converged=done), trust if weights is None else weights


def _reviewed(
    state: GraduatedState, view: int, member: Member, costs: Tensor, trust: Tensor
) -> Tensor:
    """The weights of one view's edges, after one of the leader's answers."""
    views, annealing = state.views, state.annealings[view]
    edges, links = slice(*views.edge_offsets[view : view + 2]), member.view.links
    present = [links[peer] for peer in member.router.alive]
    # The ghosts of a silent neighbour say nothing about the edges that lead to it.
    judged = views.edge_owned[edges] & torch.isin(
        views.edge_link[edges], torch.tensor([-1, *present])
    )
    weights = annealing.review(costs, trust, judged, at_rest=False)
    if weights is None:
        member.hold(_OUTLIERS, _OUTLIERS in member.holds or not annealing.decided)
        return trust
    weights = weights.where(judged, trust)
    unconfirmed = not all(map(state.exchange.is_taken, present))
    member.hold(_OUTLIERS, not annealing.decided or unconfirmed or not weights.equal(trust))
    return weights if member.may_reweight else trust


def _announce(state: GraduatedState, changed: Tensor) -> None:
    views, trust = state.views, _present_trust(state)
    for link in views.edge_link[changed & views.edge_owned & views.edge_inter].unique().tolist():
        state.exchange.tell(link, state.round, trust[edges_over(views, link, owned=True)])
