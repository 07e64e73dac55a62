"""The frame of a solution, where priors and fixed nodes leave some or all of it open."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors, edge_costs, full
from deepcord.costs.information import with_information
from deepcord.costs.kinds.base import turning_axes
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.gauge import gauge_nodes

_NO_INFORMATION, _NO_RESISTANCE, _SAME_COST = 1e-12, 1e-8, 1e-6
_STEPS = 20


class OpenFrame(NamedTuple):
    """A part of the graph that its priors hold in some ways only, as gravity or one GPS fix does.

    Attributes:
        members: the nodes that are not fixed, of which the first is a pose.
        ties: the factors between those and fixed nodes.
        axes: [dof, k] orthonormal twists of the first member, along which all move at no cost.
    """

    members: Tensor
    ties: Factors
    axes: Tensor

    def pinned(self, graph: FactorGraph, nodes: Tensor, precision: float) -> FactorGraph:
        """The graph with a prior along `axes` that holds the first member where it is."""
        ends = self.ties.edges[0]
        pair = torch.stack([ends[int(graph.fixed[ends[1]])], self.members[0]])
        between = graph.group.between(nodes[pair[:1]], nodes[pair[1:]])
        pin = Factors(graph.group, pair[None], between, self.ties.weights[:1])
        pin = with_information(pin, precision * (self.axes @ self.axes.T)[None])[0]
        return replace(graph, factors=Factors.joined([graph.factors, pin]))

    def pin_covariances(self, nodes: Tensor, members: Tensor, precision: float) -> Tensor:
        """[k, dof, dof] what the pin adds at these members, which it moves as one body."""
        motions = self.ties.group.transport(nodes[members], nodes[self.members[:1]]) @ self.axes
        return motions @ motions.mT / precision


def open_frames(graph: FactorGraph, nodes: Tensor) -> Iterator[OpenFrame]:
    """The parts whose priors leave some of their frame free, at these [n, size, size] nodes."""
    if graph.model != "full":
        return
    ends, components = graph.factors.edges.numpy(), graph.components()
    tied, parts = graph.fixed[ends].sum(axis=1) == 1, components[ends[:, 1]]
    for part in np.setdiff1d(parts[tied], parts[tied & graph.factors.rigid.numpy()]):
        members = torch.from_numpy(np.flatnonzero((components == part) & ~graph.fixed))
        ties = graph.factors.select(torch.from_numpy(tied & (parts == part)))
        if members[0] < graph.pose_count:
            axes = _open_axes(graph, ties, nodes, nodes[members[:1]])
            yield from [OpenFrame(members, ties, axes)] * bool(axes.shape[1])


def in_frame_of_vertices(graph: FactorGraph, nodes: Tensor) -> Tensor:
    """[n, size, size] with each part moved onto its first pose's vertex, as far as that is free."""
    if graph.poses is None:
        return nodes
    floating, components = gauge_nodes(graph) & ~graph.fixed, graph.components()
    firsts = np.full(components.max() + 1, -1)
    firsts[components[floating]] = np.flatnonzero(floating)
    moves = firsts[components] >= 0
    moved, leaders, rows = nodes.clone(), firsts[components[moves]], torch.from_numpy(moves)
    moved[rows] = graph.poses[leaders] @ graph.group.between(nodes[leaders], nodes[rows])
    for frame in open_frames(graph, nodes):
        moved = _slid(frame, moved, graph.poses[frame.members[:1]])
    return moved


def _open_axes(graph: FactorGraph, ties: Factors, nodes: Tensor, pivot: Tensor) -> Tensor:
    assert ties.information is not None
    group, moves = graph.group, torch.from_numpy(~graph.fixed)[ties.edges]
    slopes = torch.stack(full.jacobians(nodes, ties), 1)[moves]
    slopes = slopes @ group.adjoint(group.between(nodes[ties.edges[moves]], pivot))
    values, vectors = torch.linalg.eigh(ties.information)
    measured = (vectors.mT @ slopes)[values > _NO_INFORMATION * values[:, -1:]]
    _, resistance, axes = torch.linalg.svd(pad(measured, (0, 0, 0, group.dof)), full_matrices=False)
    open_axes: Tensor = axes[resistance <= _NO_RESISTANCE * resistance[0]].T
    return open_axes


def _slid(frame: OpenFrame, nodes: Tensor, vertex: Tensor) -> Tensor:
    group, first = frame.ties.group, nodes[frame.members[:1]]
    offsets = group.between(first, nodes[frame.members])
    # Turns are settled first. One about a distant fix moves the pose far, and must not answer that.
    turning = turning_axes(group)
    to_turn = frame.axes @ torch.linalg.pinv(frame.axes * turning[:, None], atol=_NO_RESISTANCE)
    to_shift = (torch.eye(group.dof) - to_turn * turning) @ frame.axes @ frame.axes.T
    for _ in range(_STEPS):
        first = group.retract(
            first, (group.log(group.between(first, vertex)) * turning) @ to_turn.T
        )
    for _ in range(_STEPS):
        first = group.retract(first, group.log(group.between(first, vertex)) @ to_shift.T)
    moved = nodes.index_copy(0, frame.members, first @ offsets)
    before, after = (float(edge_costs(each, frame.ties).sum()) for each in (nodes, moved))
    # An axis may be free only to first order, as along the tangent of a range.
    return moved if after <= before + _SAME_COST * (1 + before) else nodes
