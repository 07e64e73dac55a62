"""The layer that screens loop closures against odometry before anything is solved."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import Views
from deepcord.network import Packets
from deepcord.solvers.robust.odometry import Odometry
from deepcord.solvers.robust.screening import FEW, screen
from deepcord.solvers.robust.sizes import ErrorSizes
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.waiting import Waiting, WaitingState

_LEAST_TIES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class ScreenedState(WaitingState):
    """Adds the robot's own `odometry`, and by link what it has `heard` of its neighbours'.

    Attributes:
        unsaid: by link, the odometry that is still to be sent.
        doubted: [E] the edges that failed the screening, or None before it.
        unheard: [E] the loop closures to neighbours that have not told their odometry.
    """

    unsaid: list[tuple[int, Odometry]]
    standing: Standing
    odometry: Odometry
    heard: dict[int, Odometry]
    doubted: Tensor | None = None
    unheard: Tensor

    @property
    def rejected(self) -> Tensor:
        if self.doubted is None:
            return torch.zeros_like(self.unheard)
        judged = self.inner.rejected
        return self.unheard | (self.doubted if judged is None else judged)


@dataclass(frozen=True)
class Screened(Waiting[ScreenedState]):
    """A one-robot solver that withholds the inconsistent loop closures from `inner`.

    It waits for its neighbours' odometry only until they count as silent, and screens again when
    one of them turns up later.

    Attributes:
        shared_start: whether all robots begin in one map, which has passed over what it doubts.
    """

    shared_start: bool = False

    def join(self, views: Views, start: Tensor, round_: int) -> ScreenedState:
        inner = self.inner.join(views, start, round_)
        standing = Standing.in_view(views)
        odometry = Odometry.of(views.factors.select(standing.chained), views.own_count)
        shared = (views.shared[views.shared_link == link] for link in range(views.link_count))
        return ScreenedState.wrapping(
            inner,
            since=round_,
            unsaid=list(enumerate(map(odometry.at, shared))),
            odometry=odometry,
            heard={},
            unheard=views.edge_inter & ~standing.certain,
            standing=standing,
        )

    def send(self, state: ScreenedState) -> Packets:
        packets = super().send(state).with_notes(state.unsaid)
        state.unsaid.clear()
        return packets

    def step(self, state: ScreenedState, arrivals: Packets) -> ScreenedState:
        heard = state.heard | dict(arrivals.notes_of(Odometry))
        news, state = len(heard) > len(state.heard), replace(state, heard=heard)
        missing = len(heard) < state.views.link_count
        if not state.running and missing and not self.has_waited(state, 1):
            return state.keeping(arrivals.all_notes).at_round(state.round + 1)
        if news or not state.running:
            state = self._screened(state)
        return state.around(
            self.inner.step(state.inner, arrivals.with_notes(state.unread)), unread=()
        )

    def _screened(self, state: ScreenedState) -> ScreenedState:
        views, standing, odometry = state.views, state.standing, _of_view(state)
        unheard = ~standing.certain & (odometry.chains[views.factors.edges] < 0).any(dim=1)
        tested, doubted = standing.closures(views.factors) & ~unheard, unheard.clone()
        found = screen(views.factors.select(tested), odometry)
        # Where odometry runs on into another robot, a cycle over a third may contradict a closure.
        may_wait = views.edge_inter[tested] & (standing.certain & views.edge_inter).any()
        confirmed = found.witnessed & ~(found.untested & may_wait)
        doubted[tested] = (found.inconsistency > 1) | ~(confirmed | standing.presumed[tested])
        doubted |= _bypassed(
            standing.joints, tested & ~doubted, odometry.chains[views.factors.edges]
        )
        poses = state.with_ghosts(state.ghosts)
        if self.shared_start and not state.running and tested.sum() <= FEW:
            # So few closures can confirm a false one. The start has seen the whole team's.
            gross = ErrorSizes.of(state.odometry.poses, views.factors).gross
            doubted |= tested & ~(edge_costs(poses, views.factors) <= gross)
        weighted = views.weighted((~doubted).to(poses), poses)
        inner = self.inner.reweighted(state.inner, weighted)
        return replace(state, inner=inner, running=True, doubted=doubted, unheard=unheard)


def _bypassed(joints: Tensor, passed: Tensor, chains: Tensor) -> Tensor:
    """[E] the joints at a chain that enough `passed` closures tie to others. They must prove true.

    The cycle through such a joint may lead over a third robot, whose odometry is not known here.
    """
    ties = chains[passed & ~joints & (chains[:, 0] != chains[:, 1])]
    known, counts = ties.unique(return_counts=True)
    return joints & torch.isin(chains, known[counts >= _LEAST_TIES]).any(dim=1)


def _of_view(state: ScreenedState) -> Odometry:
    """The odometry of all V nodes, with the chains of different robots numbered apart."""
    views, parts = state.views, [state.odometry]
    next_chain = views.own_count
    for link in range(views.link_count):
        if (part := state.heard.get(link)) is None:
            blank = torch.zeros_like(views.ghost_link[views.ghost_link == link])
            parts.append(replace(state.odometry.at(blank), chains=blank - 1))
        else:
            parts.append(replace(part, chains=part.chains + next_chain))
            next_chain += int(part.chains.max()) + 1
    columns = zip(*((p.chains, p.steps, p.poses, p.drift) for p in parts), strict=True)
    return Odometry(views.group, *map(torch.cat, columns))
