"""A one-robot solver that changes its edges' weights between the team's corrections."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import Views
from deepcord.network import Packets
from deepcord.solvers.layer import Layer, LayerState
from deepcord.solvers.robust.annealing import Annealing
from deepcord.solvers.robust.odometry import trusted_in
from deepcord.solvers.robust.threshold import harmless_costs
from deepcord.solvers.robust.weights import WeightExchange, edges_over
from deepcord.solvers.team import Team, TeamState

# Weights are multiples of this, which the codec makes short.
_STEP = 2**-30


@dataclass(frozen=True, eq=False, kw_only=True)
class GraduatedState(LayerState):
    """`views` carry the screening's verdicts, and those of `inner` the present weights."""

    inner: TeamState
    annealing: Annealing
    exchange: WeightExchange
    trusted: Tensor
    told: Tensor

    @property
    def rejected(self) -> Tensor:
        return ~self.trusted & self.annealing.beyond


@dataclass(frozen=True)
class Graduated(Layer[GraduatedState]):
    """An edge's owner sets its weight and tells the other end. The team stops only after that."""

    inner: Team

    def join(self, views: Views, start: Tensor, round_: int) -> GraduatedState:
        inner, trusted = self.inner.join(views, start, round_), trusted_in(views)
        inner.member.provisional = True
        state = GraduatedState.wrapping(
            inner,
            annealing=Annealing(views, trusted),
            exchange=WeightExchange(views.link_count),
            trusted=trusted,
            told=torch.zeros_like(trusted),
        )
        _announce(state, torch.ones_like(trusted))
        return state

    def reweighted(self, state: GraduatedState, views: Views) -> GraduatedState:
        """New verdicts, as when a neighbour joins late, start the schedule again."""
        state.inner.member.provisional = True
        annealing = Annealing(views, state.trusted)
        trust = views.edge_trust.where(~state.told, state.inner.views.edge_trust)
        return self._with_trust(replace(state, views=views, annealing=annealing), trust)

    def send(self, state: GraduatedState) -> Packets:
        return state.exchange.attached(self.inner.send(state.inner))

    def step(self, state: GraduatedState, arrivals: Packets) -> GraduatedState:
        member = state.inner.member
        verdict, inner = member.verdict, self.inner.step(state.inner, arrivals)
        state = state.around(inner)
        trust, told = inner.views.edge_trust.clone(), state.told.clone()
        for link, weights in state.exchange.read(arrivals).items():
            edges = edges_over(state.views, link, owned=False)
            trust[edges], told[edges] = weights.to(trust), True
        if member.verdict is not verdict and not inner.converged:
            trust = _reviewed(state, trust)
        return self._with_trust(replace(state, told=told), trust)

    def _with_trust(self, state: GraduatedState, trust: Tensor) -> GraduatedState:
        changed = trust != state.inner.views.edge_trust
        if not changed.any():
            return state
        views = state.views.weighted(trust, state.working_poses)
        state = replace(state, inner=self.inner.reweighted(state.inner, views))
        _announce(state, changed)
        return state


def _reviewed(state: GraduatedState, trust: Tensor) -> Tensor:
    """The [E] weights after one of the leader's answers."""
    views, annealing, member = state.views, state.annealing, state.inner.member
    if state.trusted.all():
        member.provisional = False
        return trust
    poses, measured = state.working_poses, views.as_measured
    costs = edge_costs(poses, measured)
    if not annealing.due(float((costs * trust).nansum())):
        return trust
    floor = harmless_costs(state.poses, measured)
    present = [peer in member.router.alive for peer in views.link_peer.tolist()]
    # The ghosts of a silent neighbour say nothing about the edges that lead to it.
    judged = views.edge_owned & torch.tensor([*present, True])[views.edge_link]
    weights = annealing.proposal(costs, floor, trust).div(_STEP).round().mul(_STEP)
    weights = weights.where(judged, trust)
    unconfirmed = any(p and not d for p, d in zip(present, state.exchange.taken, strict=True))
    member.provisional = not annealing.sharp or unconfirmed or not weights.equal(trust)
    if not member.may_reweight:
        return trust
    annealing.record(trust, weights)
    return weights


def _announce(state: GraduatedState, changed: Tensor) -> None:
    views, trust = state.views, state.inner.views.edge_trust
    for link in range(views.link_count):
        edges = edges_over(views, link, owned=True)
        if changed[edges].any():
            state.exchange.tell(link, state.round, trust[edges])
