"""The attributes that the paper attaches to a robot's augmented graph."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.groups import Group
from deepcord.groups.constant import Constant
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.base import Observation

# Where an SE(2) twist (x, y, turn) and a 2 x 3 residual lie in their SE(3) counterparts.
_PLANAR_TWIST, _PLANAR_RESIDUAL = (3, 4, 2), (0, 1, 3, 4, 5, 7)
_PLANAR_NODE = (*_PLANAR_TWIST, *(6 + column for column in _PLANAR_TWIST), 12)
_NODE_LIFT = Constant(torch.eye(13)[list(_PLANAR_NODE)])
_EDGE_LIFT = Constant(torch.eye(14)[[*_PLANAR_RESIDUAL, 12, 13]])


@dataclass(frozen=True, eq=False)
class Attributes:
    """One round's inputs to the network, in float64 and after `symlog`.

    Attributes:
        nodes: [V, 2 dof + 1] velocity, gradient and communication feature of the sorted nodes.
            A robot cannot know a ghost's gradient, which is zero here.
        edges: [A, residual_size + weight_count] whitened residuals and weights.
        robots: [R, 4] root mean squares of the intra-robot residuals, the inter-robot residuals,
            the gradient and the last update.
    """

    nodes: Tensor
    edges: Tensor
    robots: Tensor

    @staticmethod
    def sizes(group: Group) -> tuple[int, int, int]:
        """The widths of `nodes`, `edges` and `robots`."""
        cost = cost_of(group)
        return 2 * group.dof + 1, cost.residual_size + cost.weight_count, 4

    @classmethod
    def of(cls, observation: Observation, graph: AugmentedGraph) -> "Attributes":
        residuals = cost_of(graph.factors.group).residuals(observation.poses, graph.factors)
        parts = (
            _node_attributes(observation).index_select(0, graph.order),
            torch.cat([residuals, graph.factors.weights], 1),
            _robot_attributes(observation),
        )
        # One lost robot must not put NaN into the gradient of the weights that all share.
        return cls(*(symlog(part.nan_to_num()) for part in parts))

    def lifted(self) -> "Attributes":
        """Those of an SE(2) graph, as they would be for the same graph laid flat in SE(3)."""
        nodes, edges = self.nodes, self.edges
        return Attributes(
            nodes @ _NODE_LIFT.like(nodes), edges @ _EDGE_LIFT.like(edges), self.robots
        )


def symlog(values: Tensor) -> Tensor:
    """sign(x) log(1 + |x|), written so that its slope at zero is 1."""
    sign = torch.ones_like(values).copysign(values.detach())
    return sign * (sign * values).log1p()


def _node_attributes(observation: Observation) -> Tensor:
    views, velocity = observation.views, observation.ghost_velocity
    if velocity is None or observation.link_step is None:
        raise ValueError("the attributes need packets that carry velocities")
    staleness = observation.link_age * observation.link_step
    communication = torch.ones_like(staleness) if observation.lockstep else staleness
    own = [observation.velocity, observation.gradient, velocity.new_zeros(views.own_count, 1)]
    ghosts = [velocity, torch.zeros_like(velocity), communication[views.ghost_link, None]]
    return torch.cat([torch.cat(own, 1), torch.cat(ghosts, 1)])


def _robot_attributes(observation: Observation) -> Tensor:
    views = observation.views
    kinds = torch.stack([~views.edge_inter, views.edge_inter], 1).to(observation.edge_costs)
    edge_sums = views.sum_over_edges(kinds * observation.edge_costs[:, None])
    update = observation.velocity * observation.previous.step[views.own_view, None]
    squares = torch.stack([observation.gradient, update], 1).square().sum(2)
    edge_means = edge_sums / views.sum_over_edges(kinds).clamp(min=1)
    node_means = views.sum_over_nodes(squares) / views.sum_over_nodes(torch.ones_like(squares))
    # The root has no slope at zero, where every robot's update starts.
    return torch.cat([edge_means, node_means], 1).clamp(min=1e-30).sqrt()
