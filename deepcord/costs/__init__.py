"""Edge costs and their Gauss-Newton linearisation. No cost carries a factor of one half."""

from deepcord.costs.assembly import Layout, Linearization
from deepcord.costs.base import Cost
from deepcord.costs.evaluate import cost_of, edge_costs, linearize
from deepcord.costs.factors import Factors

__all__ = ["Cost", "Factors", "Layout", "Linearization", "cost_of", "edge_costs", "linearize"]
