"""Scoring and linearising factors, by compiled kernel where one applies and by torch otherwise."""

from torch import Tensor

from deepcord.costs.assembly import Layout, Linearization, assemble
from deepcord.costs.base import Cost
from deepcord.costs.chordal import ChordalCost
from deepcord.costs.factors import Factors
from deepcord.costs.geodesic import GeodesicCost
from deepcord.groups import SE2, SE3, SL4, Group, Sim3

_COSTS: dict[Group, Cost] = {
    SE2: ChordalCost(SE2),
    SE3: ChordalCost(SE3),
    Sim3: GeodesicCost(Sim3),
    SL4: GeodesicCost(SL4),
}


def cost_of(group: Group) -> Cost:
    """The chordal cost for SE(2) and SE(3), and the geodesic cost for Sim(3) and SL(4)."""
    return _COSTS[group]


def edge_costs(poses: Tensor, factors: Factors) -> Tensor:
    """|r|^2 for each edge, [m]; NaN where the error has no logarithm."""
    return cost_of(factors.group).residuals(poses, factors).square().sum(1)


def linearize(poses: Tensor, factors: Factors, layout: Layout) -> Linearization:
    """The edge costs, J^T r and J^T J at `poses` [n, size, size], for steps X exp(d)."""
    return assemble(cost_of(factors.group).edge_terms(poses, factors), layout)
