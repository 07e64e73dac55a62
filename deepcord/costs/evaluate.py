"""Scoring and linearising factors, by compiled kernel where one applies and by torch otherwise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel, kernels_apply, static_size
from deepcord.costs import full
from deepcord.costs.assembly import Layout, Linearization, assemble
from deepcord.costs.base import Cost
from deepcord.costs.chordal import ChordalCost
from deepcord.costs.factors import Factors
from deepcord.costs.geodesic import GeodesicCost
from deepcord.costs.kernels import chordal_2d, chordal_3d, geodesic
from deepcord.errors import InputError
from deepcord.groups import SE2, SE3, SL4, Group, Sim3
from deepcord.groups.kernels import Array, Indices


class _Implementation(NamedTuple):
    cost: Cost
    compiled_costs: Callable[..., None]
    compiled_linearize: Callable[..., None]


def _geodesic(group: Group) -> _Implementation:
    dof = static_size(group.dof)
    brackets = group.ad(torch.eye(group.dof, dtype=torch.float64)).numpy()
    present = abs(brackets) > 1e-12
    return _Implementation(
        GeodesicCost(group),
        partial(geodesic.costs, dof),
        partial(geodesic.linearize, dof, np.array(present.nonzero()), brackets[present]),
    )


_IMPLEMENTATIONS = {
    SE2: _Implementation(ChordalCost(SE2), chordal_2d.costs, chordal_2d.linearize),
    SE3: _Implementation(ChordalCost(SE3), chordal_3d.costs, chordal_3d.linearize),
    Sim3: _geodesic(Sim3),
    SL4: _geodesic(SL4),
}


def cost_of(group: Group) -> Cost:
    """The chordal cost for SE(2) and SE(3), and the geodesic cost for Sim(3) and SL(4)."""
    return _IMPLEMENTATIONS[group].cost


def edge_costs(poses: Tensor, factors: Factors) -> Tensor:
    """|r|^2 for each edge, [m]; NaN where the error has no logarithm."""
    cost, compiled, _ = _IMPLEMENTATIONS[factors.group]
    if not kernels_apply(poses, factors.measurements, factors.weights):
        if factors.information is not None:
            return full.costs(poses, factors, factors.information)
        return cost.residuals(poses, factors).square().sum(1)
    arrays, costs = _checked_arrays(poses, factors, cost), np.empty(len(factors))
    if factors.information is None:
        compiled(*arrays, costs)
    else:
        full.compiled_costs(arrays[0], factors, costs)
    return torch.from_numpy(costs)


def linearize(poses: Tensor, factors: Factors, layout: Layout) -> Linearization:
    """The edge costs, J^T r and J^T J at `poses` [n, size, size], for steps X exp(d)."""
    cost, _, compiled = _IMPLEMENTATIONS[factors.group]
    if not kernels_apply(poses, factors.measurements, factors.weights):
        if factors.information is not None:
            return assemble(full.edge_terms(poses, factors, factors.information), layout)
        return assemble(cost.edge_terms(poses, factors), layout)
    count, dof = len(factors), factors.group.dof
    rows, slots = layout.rows.contiguous().numpy(), layout.slots.contiguous().numpy()
    if not (
        rows.shape == (count, 2)
        and slots.shape == (count,)
        and layout.size <= layout.block_count
        and _within(rows.ravel(), -1, layout.size)
        and _within(slots, -1, layout.block_count)
    ):
        raise InputError(f"The layout does not fit these {count} factors. Build it from them.")
    costs = np.empty(count)
    gradient, blocks = np.zeros((layout.size, dof)), np.zeros((layout.block_count, dof, dof))
    arrays = _checked_arrays(poses, factors, cost)
    if factors.information is None:
        compiled(*arrays, rows, slots, costs, gradient, blocks)
    else:
        full.compiled_linearize(arrays[0], factors, rows, slots, costs, gradient, blocks)
    return Linearization(
        torch.from_numpy(costs), torch.from_numpy(gradient), torch.from_numpy(blocks)
    )


def _checked_arrays(
    poses: Tensor, factors: Factors, cost: Cost
) -> tuple[Array, Indices, Array, Array]:
    """Views for a kernel, which would read outside its arrays if they did not fit together."""
    matrices, edges = poses.contiguous().numpy(), factors.edges.contiguous().numpy()
    measurements = factors.measurements.contiguous().numpy()
    weights = factors.weights.contiguous().numpy()
    count, size = len(edges), cost.group.size
    shapes = (matrices.shape[1:], edges.shape, measurements.shape, weights.shape)
    if shapes != ((size, size), (count, 2), (count, size, size), (count, cost.weight_count)):
        raise InputError(
            f"{cost.group.name} needs poses [n, {size}, {size}], edges [m, 2], measurements "
            f"[m, {size}, {size}] and weights [m, {cost.weight_count}], but their shapes are "
            f"{matrices.shape}, {edges.shape}, {measurements.shape} and {weights.shape}."
        )
    square = (count, cost.group.dof, cost.group.dof)
    if factors.information is not None and factors.information.shape != square:
        raise InputError(f"information must have shape {square}, not {factors.information.shape}.")
    if not _within(edges.ravel(), 0, len(matrices)):
        raise InputError(f"An edge names a missing pose. Use indices 0 to {len(matrices) - 1}.")
    return matrices, edges, measurements, weights


@kernel
def _within(indices: Indices, start: int, stop: int) -> bool:
    outside = False
    for k in range(len(indices)):
        outside |= (indices[k] < start) | (indices[k] >= stop)
    return not outside
