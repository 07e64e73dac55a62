"""A batch of robots' local views: the disjoint union on which every solver acts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from deepcord.compiled import kernels_apply
from deepcord.costs import Factors
from deepcord.costs.kinds import POSE
from deepcord.graph.segments import segment_dots, segment_sums
from deepcord.groups import Group
from deepcord.groups.constant import moved
from deepcord.linalg import BlockPattern, device_tensor, host_array

_LEAST_TRUST = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Views:
    """What R robots may know: their own nodes, ghost copies of others', and the edges among them.

    The V nodes are the n own nodes, view by view, and then the G ghosts, link by link. One link
    leads from a view to each robot that it holds ghosts of, and the L links are listed view by
    view. Within a view or a link, nodes are in key order, so the two ends of a link agree on the
    layout of a packet.

    Attributes:
        robots: [R] each view's robot, numbered within its team.
        teams: [R] each view's team.
        team_sizes: [R] how many robots that team has.
        keys: [V] node ids.
        node_index: [V] each node's place in its team's graph.
        node_view: [V] the view that holds each node.
        points, anchors: [V] the nodes that are landmarks, and those that only carry priors.
        held: [n] own nodes that never move: fixed ones, and one in each free-floating piece.
        factors: the E edges that touch an own node, view by view.
        edge_index: [E] each edge's place in its team's graph.
        edge_view: [E] the view that holds each edge.
        halo: edges between two ghosts, which only views of more than one hop have.
        link_view: [L] the view that each link leads from.
        link_peer: [L] the robot that it leads to.
        ghost_link: [G] the link over which each ghost arrives.
        shared: [S] the own nodes that the links carry out, link by link.
        shared_link: [S] the link that carries each of them.
        measured: the factors as they were measured, once `weighted` has changed them.
        trust: [E] the share of its measured weight that each edge then has.
    """

    robots: NDArray[np.int64]
    teams: NDArray[np.int64]
    team_sizes: NDArray[np.int64]
    keys: NDArray[np.uint64]
    node_index: Tensor
    node_view: Tensor
    points: Tensor
    anchors: Tensor
    held: Tensor
    factors: Factors
    edge_index: Tensor
    edge_view: Tensor
    halo: Factors
    link_view: NDArray[np.int64]
    link_peer: NDArray[np.int64]
    ghost_link: Tensor
    shared: Tensor
    shared_link: Tensor
    measured: Factors | None = None
    trust: Tensor | None = None

    def __len__(self) -> int:
        return len(self.robots)

    @property
    def group(self) -> Group:
        return self.factors.group

    @property
    def device(self) -> torch.device:
        return self.node_view.device

    @cached_property
    def own_count(self) -> int:
        return self.held.shape[0]

    @property
    def link_count(self) -> int:
        return len(self.link_view)

    @cached_property
    def own_view(self) -> Tensor:
        """[n] the view of each own node."""
        return self.node_view[: self.own_count]

    @cached_property
    def edge_owned(self) -> Tensor:
        """[E] edges that count towards this view's share of the cost."""
        return self.factors.edges[:, 0] < self.own_count

    @cached_property
    def edge_inter(self) -> Tensor:
        """[E] edges that lead to another robot."""
        return (self.factors.edges >= self.own_count).any(dim=1)

    @cached_property
    def edge_link(self) -> Tensor:
        """[E] the link to the robot at each edge's other end, or -1."""
        node_link = torch.cat([torch.full_like(self.own_view, -1), self.ghost_link])
        return node_link[self.factors.edges].amax(dim=1)

    @cached_property
    def own_offsets(self) -> NDArray[np.int64]:
        """[R + 1] where each view's own nodes begin."""
        return _offsets(self.on_host.own_view, len(self))

    @cached_property
    def edge_offsets(self) -> NDArray[np.int64]:
        """[R + 1] where each view's edges begin."""
        return _offsets(self.on_host.edge_view, len(self))

    @cached_property
    def link_offsets(self) -> NDArray[np.int64]:
        """[R + 1] where each view's links begin."""
        return _offsets(torch.from_numpy(self.link_view), len(self))

    @cached_property
    def ghost_offsets(self) -> NDArray[np.int64]:
        """[L + 1] where each link's ghosts begin, counted from the first ghost."""
        return _offsets(self.on_host.ghost_link, self.link_count)

    @cached_property
    def shared_offsets(self) -> NDArray[np.int64]:
        """[L + 1] where each link's entries of `shared` begin."""
        return _offsets(self.on_host.shared_link, self.link_count)

    @cached_property
    def pattern(self) -> BlockPattern:
        """The sparsity of the robots' Hessian blocks: one block row for each own node."""
        rows = torch.arange(len(self.node_view), device=self.device)
        rows = rows.masked_fill(pad(self.held, (0, len(self.ghost_link)), value=True), -1)
        return BlockPattern.from_pairs(self.own_count, rows[self.factors.edges])

    @cached_property
    def link_counts(self) -> Tensor:
        """[R] how many links each view has."""
        return device_tensor(np.diff(self.link_offsets), self.device)

    @cached_property
    def _link_view_on_device(self) -> Tensor:
        return device_tensor(self.link_view, self.device)

    def per_link(self, values: Tensor) -> Tensor:
        """[R, ...] -> [L, ...], each view's entry for each of its links."""
        return values.index_select(0, self._link_view_on_device)

    def mean_over_links(self, values: Tensor) -> Tensor:
        """[L, k] -> [R, k], averaged over each view's links, and 0 where it has none."""
        link_view = self._link_view_on_device
        sums = values.new_zeros(len(self), values.shape[1]).index_add(0, link_view, values)
        return sums / self.link_counts.clamp(min=1)[:, None]

    def sum_over_nodes(self, values: Tensor) -> Tensor:
        """[n, ...] -> [R, ...], summed over each view's own nodes."""
        return values.new_zeros(len(self), *values.shape[1:]).index_add(0, self.own_view, values)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """[n, dof] and [n, dof] -> [R], each view's inner product."""
        shape = self.own_count, self.group.dof
        if first.shape == second.shape == shape and kernels_apply(first, second):
            arrays = host_array(first), host_array(second)
            return torch.from_numpy(segment_dots(self.own_offsets, *arrays))
        return self.sum_over_nodes((first * second).sum(1))

    def sum_over_edges(self, values: Tensor) -> Tensor:
        """[E, ...] -> [R, ...], summed over each view's edges."""
        if values.shape == self.edge_view.shape and kernels_apply(values):
            return torch.from_numpy(segment_sums(self.edge_offsets, host_array(values)))
        return values.new_zeros(len(self), *values.shape[1:]).index_add(0, self.edge_view, values)

    @property
    def as_measured(self) -> Factors:
        return self.factors if self.measured is None else self.measured

    @property
    def edge_trust(self) -> Tensor:
        """[E] `trust`, or ones."""
        ones = self.factors.weights.new_ones(len(self.factors))
        return ones if self.trust is None else self.trust

    @cached_property
    def loosely_tied(self) -> Tensor | None:
        """[R] views with an edge to another robot that is doubted or not a pose, if any."""
        if self.trust is None and self.factors.kinds is None:
            return None
        loose = self.edge_inter & ((self.edge_trust < 1) | ~self.factors.of_kind(POSE))
        return self.sum_over_edges(loose.to(self.edge_trust)) > 0 if loose.any() else None

    def changed_by(self, trust: Tensor, measured: Factors | None = None) -> Tensor:
        """[R] the views in which some edge differs from `trust` [E], or from `measured`."""
        changed = trust != self.edge_trust
        if measured is not None and measured is not self.as_measured:
            changed |= (measured.weights != self.as_measured.weights).any(1)
        return self.sum_over_edges(changed.to(trust)) > 0

    def weighted(
        self,
        trust: Tensor,
        poses: Tensor,
        only: Tensor | None = None,
        measured: Factors | None = None,
    ) -> "Views":
        """These views with each edge's measured weights times `trust` [E].

        An edge without trust becomes a very weak spring, at rest at the [V, size, size] `poses`.
        No block turns singular that way, and an error without a logarithm does no harm. Given a
        mask [R], `only` the springs of those views come to rest anew. `measured` gives the same
        factors other information.
        """
        measured = self.as_measured if measured is None else measured
        at_rest = measured.met_by(poses.detach())
        if only is not None:
            at_rest = at_rest.where(only[self.edge_view, None, None], self.factors.measurements)
        # A tight prior would hold a soft map even at that share of its weight.
        stiffness = measured.weights.amax(1)
        usual = (self.sum_over_edges(stiffness.log()) / self.sum_over_edges(stiffness**0)).exp()
        least = _LEAST_TRUST * (usual[self.edge_view] / stiffness).clamp(max=1)
        measurements = measured.measurements.where(trust[:, None, None] > 0, at_rest)
        factors = replace(measured.scaled(trust.maximum(least)), measurements=measurements)
        views = replace(self, factors=factors, measured=measured, trust=trust)
        # The sparsity is the same, and so is its symbolic factorisation.
        vars(views)["pattern"] = self.pattern
        return views

    def single(self, view: int) -> tuple["Views", Tensor]:
        """One view as a batch of its own, and the places of its nodes among the V."""
        own = slice(*self.own_offsets[view : view + 2])
        links = slice(*self.link_offsets[view : view + 2])
        edges = slice(*self.edge_offsets[view : view + 2])
        ghosts = slice(*self.ghost_offsets[[links.start, links.stop]])
        shared = slice(*self.shared_offsets[[links.start, links.stop]])
        nodes = (self.node_view == view).nonzero()[:, 0]

        def renumbered(factors: Factors) -> Factors:
            return replace(factors, edges=torch.searchsorted(nodes, factors.edges))

        alone = Views(
            robots=self.robots[view : view + 1],
            teams=np.zeros(1, dtype=np.int64),
            team_sizes=self.team_sizes[view : view + 1],
            keys=self.keys[nodes.cpu().numpy()],
            node_index=self.node_index[nodes],
            node_view=torch.zeros_like(nodes),
            points=self.points[nodes],
            anchors=self.anchors[nodes],
            held=self.held[own],
            factors=renumbered(self.factors.select(edges)),
            edge_index=self.edge_index[edges],
            edge_view=self.edge_view[edges] - view,
            halo=renumbered(self.halo.select(self.node_view[self.halo.edges[:, 0]] == view)),
            link_view=self.link_view[links] - view,
            link_peer=self.link_peer[links],
            ghost_link=self.ghost_link[ghosts] - links.start,
            shared=self.shared[shared] - own.start,
            shared_link=self.shared_link[shared] - links.start,
            measured=None if self.measured is None else renumbered(self.measured.select(edges)),
            trust=None if self.trust is None else self.trust[edges],
        )
        return alone, nodes

    def to(self, device: torch.device | str) -> "Views":
        if torch.device(device) == self.device:
            return self
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        movable = {name: v for name, v in values.items() if isinstance(v, Tensor | Factors)}
        there: dict[str, Any] = {
            name: each.to(device) if isinstance(each, Factors) else moved(each, device)
            for name, each in movable.items()
        }
        views = replace(self, **there)
        if self.device.type == "cpu":
            vars(views)["_host_copy"] = self
        return views

    @property
    def on_host(self) -> "Views":
        """For work on the structure, which would otherwise wait for the device at every turn."""
        return self if self.device.type == "cpu" else self._host_copy

    @cached_property
    def _host_copy(self) -> "Views":
        return self.to("cpu")


def _offsets(segments: Tensor, count: int) -> NDArray[np.int64]:
    return np.searchsorted(segments.numpy(), np.arange(count + 1))
