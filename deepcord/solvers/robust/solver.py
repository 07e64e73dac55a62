"""The stages of outlier rejection put together, and the first of them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from deepcord.graph import Reach, Views
from deepcord.network import Packets
from deepcord.network.bulletin import Bulletin
from deepcord.network.router import patience
from deepcord.solvers.aligned import Aligned, AlignedState
from deepcord.solvers.base import Solver, State
from deepcord.solvers.robust.graduated import Graduated
from deepcord.solvers.robust.odometry import Odometry, trusted_in
from deepcord.solvers.robust.screening import screen
from deepcord.solvers.separately import Separately
from deepcord.solvers.team import Team

_TOPIC = 0


def robustly(team: Team) -> Solver[Any]:
    """`team`, after screening and alignment, and under graduated non-convexity."""
    return Separately(Screened(Aligned(Graduated(team), team.options.lockstep)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScreenedState(State):
    """Adds the robot's own `odometry`, and by link what it has `heard` of its neighbours'.

    Attributes:
        waited: rounds spent waiting for them.
        doubted: [E] the edges that failed the screening, or None before it.
        unheard: [E] the loop closures to neighbours that have not told their odometry.
    """

    inner: AlignedState
    bulletin: Bulletin[Odometry]
    odometry: Odometry
    heard: dict[int, Odometry]
    waited: int = 0
    doubted: Tensor | None = None
    unheard: Tensor

    @property
    def estimate(self) -> Tensor:
        return self.inner.estimate

    @property
    def rejected(self) -> Tensor:
        if self.doubted is None:
            return torch.zeros_like(self.unheard)
        judged = self.inner.rejected
        return self.unheard | (self.doubted if judged is None else judged)


@dataclass(frozen=True)
class Screened(Solver[ScreenedState]):
    """A one-robot solver that withholds the inconsistent loop closures from `inner`.

    It waits for its neighbours' odometry only until they count as silent, and screens again when
    one of them turns up later.
    """

    inner: Aligned

    @property
    def reach(self) -> Reach:
        return self.inner.reach

    def init(self, views: Views, start: Tensor) -> ScreenedState:
        return self.join(views, start, 0)

    def join(self, views: Views, start: Tensor, round_: int) -> ScreenedState:
        inner = self.inner.join(views, start, round_)
        odometry = Odometry.of(views.factors, views.own_count)
        bulletin = Bulletin(_TOPIC, Odometry, views.link_count)
        for link in range(views.link_count):
            bulletin.post(link, round_, odometry.at(views.shared[views.shared_link == link]))
        return ScreenedState(
            views=views,
            round=round_,
            poses=inner.poses,
            ghosts=inner.ghosts,
            parameters=inner.parameters,
            inner=inner,
            bulletin=bulletin,
            odometry=odometry,
            heard={},
            unheard=views.edge_inter & ~trusted_in(views),
        )

    def send(self, state: ScreenedState) -> Packets:
        return state.bulletin.attached(self.inner.send(state.inner), state.round)

    def step(self, state: ScreenedState, arrivals: Packets) -> ScreenedState:
        heard = state.heard | state.bulletin.read(arrivals)
        news, state = len(heard) > len(state.heard), replace(state, heard=heard)
        waiting = state.doubted is None
        missing = len(heard) < state.views.link_count
        if waiting and missing and state.waited < patience(self.inner.lockstep):
            inner = replace(state.inner, round=state.round + 1)
            return replace(state, round=inner.round, inner=inner, waited=state.waited + 1)
        if waiting or news:
            state = self._screened(state)
        inner = self.inner.step(state.inner, arrivals)
        return replace(
            state,
            round=inner.round,
            poses=inner.poses,
            ghosts=inner.ghosts,
            parameters=inner.parameters,
            converged=inner.converged,
            inner=inner,
        )

    def _screened(self, state: ScreenedState) -> ScreenedState:
        views, odometry = state.views, _of_view(state)
        loops = ~trusted_in(views)
        unheard = loops & (odometry.chains[views.factors.edges] < 0).any(dim=1)
        tested, doubted = loops & ~unheard, unheard.clone()
        doubted[tested] = ~screen(views.factors.select(tested), odometry).passed
        weighted = views.weighted((~doubted).to(state.poses), state.with_ghosts(state.ghosts))
        inner = self.inner.reweighted(state.inner, weighted)
        return replace(state, inner=inner, doubted=doubted, unheard=unheard)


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
