"""Cut graphs into robots' views, and gather the robots' estimates again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.partition import Partition
from deepcord.graph.views import Views
from deepcord.groups.constant import moved
from deepcord.linalg import device_tensor
from deepcord.linalg.adjacency import label_components

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Problem:
    """A graph, the robots that share it, and the [n, size, size] poses that they start from."""

    graph: FactorGraph
    partition: Partition
    start: Tensor


@dataclass(frozen=True)
class Reach:
    """How far a view extends: `hops` edges, and into non-neighbours only if `any_robot`."""

    hops: int = 1
    any_robot: bool = False


@dataclass(frozen=True, eq=False)
class Batch:
    """Views, and the [V, size, size] start of their nodes, ghosts included.

    Solvers never see a batch. It scores their work from outside, with knowledge that no robot has.
    """

    views: Views
    start: Tensor

    @classmethod
    def of(
        cls, problems: Sequence[Problem], reach: Reach | None = None, robot: int | None = None
    ) -> "Batch":
        """The views of every robot of every problem, or those of one `robot` alone."""
        cuts = [
            cut
            for team, problem in enumerate(problems)
            for cut in _cut(problem, team, reach or Reach(), robot)
        ]
        nodes = [(cut, cut.own) for cut in cuts] + [(cut, cut.ghosts) for cut in cuts]
        starts = [cut.problem.start.index_select(0, torch.from_numpy(at)) for cut, at in nodes]
        return cls(_join(cuts), torch.cat(starts))

    @cached_property
    def team_count(self) -> int:
        return int(self.views.teams[-1]) + 1

    @cached_property
    def _node_place(self) -> Tensor:
        """[V] each node's place in the teams' graphs laid end to end."""
        views = self.views
        team_starts = views.own_offsets[np.searchsorted(views.teams, views.teams)]
        return device_tensor(team_starts, views.device)[views.node_view] + views.node_index

    @cached_property
    def _own_by_place(self) -> Tensor:
        return self._node_place[: self.views.own_count].argsort()

    @cached_property
    def _owned_edges(self) -> Tensor:
        return moved(self.views.on_host.edge_owned.nonzero()[:, 0], self.views.device)

    @cached_property
    def true_factors(self) -> Factors:
        """Each edge once, between its ends' owners' copies."""
        owned = self.views.factors.select(self._owned_edges)
        return replace(owned, edges=self._own_by_place[self._node_place[owned.edges]])

    def gather(self, own_poses: Tensor) -> Tensor:
        """[n, size, size] the robots' estimates in the order of their graphs' nodes."""
        return own_poses.index_select(0, self._own_by_place)

    def robot_costs(
        self, own_poses: Tensor, score: Callable[[Tensor, Factors], Tensor] = edge_costs
    ) -> Tensor:
        """[R] the true cost of each robot's edges, whatever its ghosts say."""
        costs, view = score(own_poses, self.true_factors), self.views.edge_view[self._owned_edges]
        return costs.new_zeros(len(self.views)).index_add(0, view, costs)

    def sum_by_team(self, values: Tensor) -> Tensor:
        """[..., R] -> [..., teams]."""
        teams = device_tensor(self.views.teams, values.device)
        return values.new_zeros(*values.shape[:-1], self.team_count).index_add(-1, teams, values)

    def to(self, device: torch.device | str) -> "Batch":
        if torch.device(device) == self.views.device:
            return self
        return Batch(self.views.to(device), moved(self.start, device))


@dataclass(frozen=True, eq=False)
class _Cut:
    """One robot's view, in the indices of its graph."""

    problem: Problem
    team: int
    robot: int
    own: Indices
    held: NDArray[np.bool_]
    ghosts: Indices
    edges: Indices
    halo: Indices
    peers: Indices
    shared: list[Indices]


def _cut(problem: Problem, team: int, reach: Reach, only: int | None) -> Iterator[_Cut]:
    owners, ends = problem.partition.owners, problem.graph.factors.edges.numpy()
    first, second = np.ascontiguousarray(ends.T)
    robots = range(len(problem.partition))
    visible = [in_view(owners, ends, robot, reach) for robot in robots]
    held = _held(problem.graph, owners)
    for robot in robots if only is None else [only]:
        is_own, seen = owners == robot, visible[robot]
        own, ghosts = np.flatnonzero(is_own), np.flatnonzero(seen & ~is_own)
        ghosts = ghosts[np.argsort(owners[ghosts], kind="stable")]
        peers = np.unique(owners[ghosts])
        touching = is_own[first] | is_own[second]
        halo = ~touching & seen[first] & seen[second] & (reach.hops > 1)
        shared = [own[visible[peer][own]] for peer in peers]
        edges = np.flatnonzero(touching), np.flatnonzero(halo)
        yield _Cut(problem, team, robot, own, held[own], ghosts, *edges, peers, shared)


def in_view(owners: Indices, edges: Indices, robot: int, reach: Reach) -> NDArray[np.bool_]:
    """[n] the nodes of a robot's view, given every node's owner and the [m, 2] edges."""
    seen, (first, second) = owners == robot, edges.T
    allowed = np.ones_like(seen)
    for hop in range(reach.hops):
        frontier = seen[first] != seen[second]
        seen[first[frontier]] = seen[second[frontier]] = True
        if hop == 0 and reach.hops > 1 and not reach.any_robot:
            allowed = np.isin(owners, owners[seen])
        seen &= allowed
    return seen


def _held(graph: FactorGraph, owners: Indices) -> NDArray[np.bool_]:
    """Hold one node of each piece that nothing else ties down, or its block would be singular."""
    ends = graph.factors.edges.numpy()
    inter = owners[ends[:, 0]] != owners[ends[:, 1]]
    pieces = label_components(graph.node_count, ends[~inter])
    tied = np.concatenate([pieces[ends[inter].ravel()], pieces[graph.fixed]])
    labels, first_nodes = np.unique(pieces, return_index=True)
    held = graph.fixed.copy()
    held[first_nodes[~np.isin(labels, tied)]] = True
    return held


def _join(cuts: list[_Cut]) -> Views:
    next_own, next_ghost, next_link = 0, sum(len(cut.own) for cut in cuts), 0
    factors, halo, ghost_link = [], [], []
    shared: list[Indices] = []
    for cut in cuts:
        place = np.full(cut.problem.graph.node_count, -1)
        place[cut.own] = next_own + np.arange(len(cut.own))
        place[cut.ghosts] = next_ghost + np.arange(len(cut.ghosts))
        factors.append(_renumbered(cut.problem.graph.factors, cut.edges, place))
        halo.append(_renumbered(cut.problem.graph.factors, cut.halo, place))
        ghost_owners = cut.problem.partition.owners[cut.ghosts]
        ghost_link.append(next_link + np.searchsorted(cut.peers, ghost_owners))
        shared.extend(place[nodes] for nodes in cut.shared)
        next_own += len(cut.own)
        next_ghost += len(cut.ghosts)
        next_link += len(cut.peers)
    own, ghosts = [cut.own for cut in cuts], [cut.ghosts for cut in cuts]
    edges, peers = [cut.edges for cut in cuts], [cut.peers for cut in cuts]
    graphs = [cut.problem.graph for cut in chain(cuts, cuts)]
    nodes = list(zip(graphs, own + ghosts, strict=True))
    return Views(
        robots=np.array([cut.robot for cut in cuts]),
        teams=np.array([cut.team for cut in cuts]),
        team_sizes=np.array([len(cut.problem.partition) for cut in cuts]),
        keys=np.concatenate([graph.keys[index] for graph, index in nodes]),
        node_index=_flat(own + ghosts),
        node_view=torch.cat([_segments(own), _segments(ghosts)]),
        points=torch.from_numpy(np.concatenate([graph.points[index] for graph, index in nodes])),
        anchors=torch.from_numpy(np.concatenate([graph.anchors[index] for graph, index in nodes])),
        held=torch.from_numpy(np.concatenate([cut.held for cut in cuts])),
        factors=Factors.joined(factors),
        edge_index=_flat(edges),
        edge_view=_segments(edges),
        halo=Factors.joined(halo),
        link_view=_segments(peers).numpy(),
        link_peer=_flat(peers).numpy(),
        ghost_link=_flat(ghost_link),
        shared=_flat(shared),
        shared_link=_segments(shared),
    )


def _renumbered(factors: Factors, edges: Indices, place: Indices) -> Factors:
    chosen = factors.select(torch.from_numpy(edges))
    return replace(chosen, edges=torch.from_numpy(place[chosen.edges.numpy()]))


def _flat(parts: list[Indices]) -> Tensor:
    return torch.from_numpy(np.concatenate([np.empty(0, np.int64), *parts]))


def _segments(parts: list[Indices]) -> Tensor:
    return _flat([np.full(len(part), index) for index, part in enumerate(parts)])
