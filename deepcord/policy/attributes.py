"""The robots' augmented graphs, and the attributes that the paper attaches to them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deepcord.costs import Factors, cost_of
from deepcord.graph import Views, join_factors
from deepcord.groups import Group
from deepcord.policy.base import Observation
from deepcord.policy.rwse import return_probabilities


@dataclass(frozen=True, eq=False)
class AugmentedGraph:
    """The V nodes of a batch of views, sorted by view as attention needs, and all their A edges.

    Attributes:
        view_count: R.
        factors: `views.factors`, then `views.halo`, in the node numbering of `Views`.
        order: [V] each sorted node's number in `Views`.
        node_view: [V] the view of each sorted node.
        edge_view: [A] the view of each edge.
        arcs: [2, 2A] every edge forwards and then every edge backwards, between sorted nodes.
        encoding: [V, steps] the random-walk structural encoding of the sorted nodes.
    """

    view_count: int
    factors: Factors
    order: Tensor
    node_view: Tensor
    edge_view: Tensor
    arcs: Tensor
    encoding: Tensor

    @classmethod
    def of(cls, views: Views, walk_steps: int) -> "AugmentedGraph":
        factors = join_factors([views.factors, views.halo])
        node_view, order = views.node_view.sort(stable=True)
        edges = order.argsort()[factors.edges]
        encoding = return_probabilities(len(order), edges.cpu().numpy(), walk_steps)
        return cls(
            view_count=len(views),
            factors=factors,
            order=order,
            node_view=node_view,
            edge_view=node_view[edges[:, 0]],
            arcs=torch.cat([edges, edges.flip(1)]).T.contiguous(),
            encoding=torch.from_numpy(encoding).to(views.device),
        )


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
        return cls(
            symlog(_node_attributes(observation).index_select(0, graph.order)),
            symlog(torch.cat([residuals, graph.factors.weights], 1)),
            symlog(_robot_attributes(observation)),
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
