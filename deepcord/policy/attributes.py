"""The attributes that the paper attaches to a robot's augmented graph."""

import torch
from torch import Tensor
from torch_geometric.data import Batch

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.groups import SE2, SE3, Group, group_named
from deepcord.groups.constant import Constant
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.base import Observation

# Where an SE(2) twist (x, y, turn) and a 2 x 3 residual lie in their SE(3) counterparts.
_PLANAR_TWIST, _PLANAR_RESIDUAL = (3, 4, 2), (0, 1, 3, 4, 5, 7)
_PLANAR_NODE = (*_PLANAR_TWIST, *(6 + column for column in _PLANAR_TWIST), 12)
_NODE_LIFT = Constant(torch.eye(13)[list(_PLANAR_NODE)])
_EDGE_LIFT = Constant(torch.eye(14)[[*_PLANAR_RESIDUAL, 12, 13]])


def attribute_sizes(group: Group) -> tuple[int, int, int]:
    """The widths of the attributes of nodes, edges and robots."""
    cost = cost_of(group)
    return 2 * group.dof + 1, cost.residual_size + cost.weight_count, 4


def check_readable(group: Group, built_for: Group) -> None:
    if group is not built_for and (group, built_for) != (SE2, SE3):
        raise InputError(
            f"this policy was built for {built_for.name}, but the graph is on {group.name}. "
            f"Train one with `deepcord-train group={group.name}`, "
            "or use a solver that needs no policy."
        )


def attributed(observation: Observation, group: str | None, dtype: torch.dtype) -> Batch:
    """`Observation.to_pyg`."""
    given, graph = observation.views.group, AugmentedGraph.of(observation.views)
    check_readable(given, wanted := given if group is None else group_named(group))
    residuals = cost_of(given).residuals(observation.poses, graph.factors)
    parts = (
        _node_attributes(observation).index_select(0, graph.order),
        torch.cat([residuals, graph.factors.weights], 1),
        _robot_attributes(observation),
    )
    # One lost robot must not put NaN into the gradient of the weights that all share.
    nodes, edges, robots = (symlog(part.nan_to_num()) for part in parts)
    if wanted is not given:
        nodes, edges = nodes @ _NODE_LIFT.like(nodes), edges @ _EDGE_LIFT.like(edges)
    return graph.carrying(nodes.to(dtype), edges.to(dtype), robots.to(dtype))


def symlog(values: Tensor) -> Tensor:
    """sign(x) log(1 + |x|), written so that its slope at zero is 1."""
    sign = torch.ones_like(values).copysign(values.detach())
    return sign * (sign * values).log1p()


def _node_attributes(observation: Observation) -> Tensor:
    views, velocity = observation.views, observation.ghost_velocity
    if velocity is None:
        velocity = observation.velocity.new_zeros(len(views.ghost_link), views.group.dof)
    step = observation.link_step
    staleness = observation.link_age * (1 if step is None else step)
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
