"""One robot's view, taken out of a batch and numbered by itself."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.information import stiffness
from deepcord.costs.kinds import POSE
from deepcord.graph import Views

Indices = NDArray[np.int64]

# A view is stiff if this share of its edges, or of its ties, has more than this `stiffness`.
_STIFF_SHARE, _MILD_STIFFNESS = 0.1, 30.0
_MOST_SAMPLED = 256


@dataclass(frozen=True, eq=False)
class LocalView:
    """The robot's own nodes come first, and then its ghosts, link by link. It lives on the CPU.

    Attributes:
        nodes: each node's place among the batch's V.
        own_count: how many of them the robot owns.
        held: own nodes that never move.
        edges: [e, 2] every edge that touches an own node.
        slack: [e] those of them that are not trusted at all, or do not measure a pose.
        stiff: whether many that measure a pose are far stiffer in some direction than is typical.
        points: the nodes that are landmarks.
        owned: the factors that the robot owns.
        links: by neighbour, the link's place among the batch's L.
        ghosts: by neighbour, its ghosts here.
        shared: by neighbour, the own nodes that it holds ghosts of.
    """

    robot: int
    nodes: Tensor
    own_count: int
    held: NDArray[np.bool_]
    edges: Indices
    slack: NDArray[np.bool_]
    stiff: bool
    points: NDArray[np.bool_]
    owned: Factors
    links: dict[int, int]
    ghosts: dict[int, slice]
    shared: dict[int, Indices]

    @classmethod
    def of(cls, views: Views, view: int) -> "LocalView":
        """`views` must be on the CPU."""
        own = np.arange(*views.own_offsets[view : view + 2])
        first_link, last_link = views.link_offsets[view : view + 2].tolist()
        bounds = views.ghost_offsets[first_link : last_link + 1]
        nodes = np.concatenate([own, views.own_count + np.arange(bounds[0], bounds[-1])])
        span = slice(*views.edge_offsets[view : view + 2])
        factors = views.factors.select(span)
        edges = np.searchsorted(nodes, factors.edges.numpy())
        factors = replace(factors, edges=torch.from_numpy(edges))
        links = {int(views.link_peer[link]): link for link in range(first_link, last_link)}
        starts = (bounds - bounds[0] + len(own)).tolist()
        shared, offsets = views.shared.numpy() - own[0], views.shared_offsets
        return cls(
            robot=int(views.robots[view]),
            nodes=torch.from_numpy(nodes),
            own_count=len(own),
            held=views.held.numpy()[own],
            edges=edges,
            slack=((views.edge_trust[span] == 0) | ~factors.of_kind(POSE)).numpy(),
            stiff=_is_stiff(factors, views.edge_inter[span]),
            points=views.points.numpy()[nodes],
            owned=factors.select(factors.edges[:, 0] < len(own)),
            links=links,
            ghosts={peer: slice(*starts[index : index + 2]) for index, peer in enumerate(links)},
            shared={peer: shared[offsets[k] : offsets[k + 1]] for peer, k in links.items()},
        )

    @property
    def node_count(self) -> int:
        return self.nodes.shape[0]

    def poses_from(self, poses: Tensor) -> Tensor:
        """This view's rows of the batch's [V, size, size] poses."""
        return poses.index_select(0, self.nodes.to(poses.device)).cpu()


def _is_stiff(factors: Factors, ties: Tensor) -> bool:
    """The `ties` to other robots are also compared with the robot's own edges.

    A tie that shares no node with another lies inside a cluster, and so is harmless.
    """
    if (information := factors.information) is None:
        return False
    poses = factors.of_kind(POSE)
    counts = factors.edges[ties].flatten().bincount()
    crowded = ties.index_put((ties,), (counts[factors.edges[ties]] > 1).any(1))
    whole, own, tying = (_sample(information, poses & x) for x in (poses, ~ties, crowded))
    ratios = [stiffness(factors.group, whole)]
    ratios += [stiffness(factors.group, tying, own)] if len(own) else []
    return any((each > _MILD_STIFFNESS).double().mean() > _STIFF_SHARE for each in ratios)


def _sample(information: Tensor, which: Tensor) -> Tensor:
    rows = which.nonzero()[:, 0]
    return information[rows[:: len(rows) // _MOST_SAMPLED + 1]]
