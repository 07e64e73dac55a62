"""The robots' augmented graphs, as a batch of PyTorch Geometric's."""

from copy import copy
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from deepcord.costs import Factors
from deepcord.graph import Views
from deepcord.linalg import device_tensor


@dataclass(frozen=True, eq=False)
class AugmentedGraph:
    """The V nodes and A edges of a batch of views, both sorted by view.

    Attributes:
        factors: the edges, in the node numbering of `Views`.
        order: [V] each sorted node's number in `Views`.
        graphs: each view's structure, on the host. An edge is two arcs, one after the other.
        batch: the same as one batch, on the views' device.
    """

    factors: Factors
    order: Tensor
    graphs: list[Data]
    batch: Batch

    @classmethod
    def of(cls, views: Views) -> "AugmentedGraph":
        """It is found once for each `views`."""
        if views not in _KNOWN:
            _KNOWN[views] = cls._analyzed(views)
        return _KNOWN[views]

    def carrying(self, nodes: Tensor, edges: Tensor, robots: Tensor) -> Batch:
        """The batch with [V, ...], [A, ...] and [R, ...] attributes."""
        batch = copy(self.batch)
        batch.x, batch.edge_attr, batch.robot_attr = nodes, edges.repeat_interleave(2, 0), robots
        return batch

    @classmethod
    def _analyzed(cls, views: Views) -> "AugmentedGraph":
        factors, device = Factors.joined([views.factors, views.halo]), views.device
        host = views.on_host
        node_view = host.node_view.numpy()
        ends = torch.cat([host.factors.edges, host.halo.edges]).numpy()
        order, edge_view = node_view.argsort(kind="stable"), node_view[ends[:, 0]]
        edge_order = edge_view.argsort(kind="stable")
        nodes, edges = (np.bincount(each, minlength=len(views)) for each in (node_view, edge_view))
        within_view = order.argsort() - (nodes.cumsum() - nodes)[node_view]
        pairs = torch.from_numpy(within_view[ends[edge_order]]).split(edges.tolist())
        graphs = list(map(_bare_graph, nodes.tolist(), pairs))
        return cls(
            factors.select(device_tensor(edge_order, device)),
            device_tensor(order, device),
            graphs,
            Batch.from_data_list(graphs).to(device, non_blocking=True),
        )


def _bare_graph(nodes: int, pairs: Tensor) -> Data:
    """Attributes of no width, by which a batch knows how to cut the real ones."""
    arcs = torch.stack([pairs, pairs.flip(1)], 1).flatten(0, 1)
    x, edge_attr, robot_attr = (torch.empty(rows, 0) for rows in (nodes, len(arcs), 1))
    return Data(x, arcs.T.contiguous(), edge_attr, robot_attr=robot_attr)


_KNOWN: WeakKeyDictionary[Views, AugmentedGraph] = WeakKeyDictionary()
