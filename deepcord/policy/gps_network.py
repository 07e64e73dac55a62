"""The paper's graph network: embeddings, GPS layers, pooling and an MLP head."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.utils.checkpoint import checkpoint
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GINEConv, GPSConv, global_mean_pool

from deepcord.linalg import device_tensor
from deepcord.policy.attention import Attention, Scope
from deepcord.policy.attributes import symlog
from deepcord.policy.rwse import return_probabilities

# On a CPU the network takes about this many nodes and edges at a time, which stay in its cache.
_HOST_CHUNK = 6000


@dataclass(frozen=True, eq=False)
class Chunk:
    """Views that go through the network together. Attention pads them to the largest.

    Attributes:
        views, nodes: its rows in the whole batch.
        edges: those of the first arc of each edge. The second has the same attributes.
        graphs: its views as a batch of their own.
        walks: [nodes, steps] the random-walk structural encoding.
        scope: which of its nodes attend to which.
    """

    views: Tensor
    nodes: Tensor
    edges: Tensor
    graphs: Batch
    walks: Tensor
    scope: Scope


def chunks_of(
    graphs: list[Data], walk_steps: int, attention_limit: int | None, device: torch.device
) -> tuple[Chunk, ...]:
    """From each view's structure, on the host. Views of like size share a chunk."""
    nodes, arcs = np.array([(graph.num_nodes, graph.num_edges) for graph in graphs]).T
    order = nodes.argsort(kind="stable")
    full = np.diff((nodes + arcs // 2)[order].cumsum() // _HOST_CHUNK) > 0
    doubled = np.diff(np.log2(nodes[order]).astype(int)) > 0
    # An accelerator minds launches more than idle arithmetic, and takes all views at once.
    cuts = np.flatnonzero((full | doubled) & (device.type == "cpu")) + 1
    chunks = []
    for views in np.split(order, cuts):
        batch = Batch.from_data_list([graphs[view] for view in views])
        walks = return_probabilities(batch.num_nodes, batch.edge_index.T[::2].numpy(), walk_steps)
        chunks.append(
            Chunk(
                views=device_tensor(views, device),
                nodes=device_tensor(_rows(nodes, views), device),
                edges=device_tensor(_rows(arcs, views)[::2].copy(), device),
                graphs=batch.to(device, non_blocking=True),
                walks=device_tensor(walks.astype(np.float32), device),
                scope=Scope(nodes[views], attention_limit, device),
            )
        )
    return tuple(chunks)


def _rows(counts: NDArray[np.int64], views: NDArray[np.int64]) -> NDArray[np.int64]:
    """Those of these views, where each view in turn has so many."""
    ends = counts.cumsum()
    return np.concatenate([np.arange(ends[view] - counts[view], ends[view]) for view in views])


class GpsNetwork(nn.Module):
    """Attention, normalisation and pooling all stay within one robot's augmented graph.

    `inputs` are the widths of the node, edge and robot attributes.
    """

    def __init__(
        self,
        inputs: tuple[int, int, int],
        width: int,
        layers: int,
        heads: int,
        walk_steps: int,
        outputs: int,
    ) -> None:
        super().__init__()
        node_size, edge_size, robot_size = inputs
        self.embed_nodes = _perceptron(node_size, width)
        self.embed_walks = nn.Linear(walk_steps, width)
        self.embed_edges = _perceptron(edge_size + width, width)
        self.embed_robots = _perceptron(robot_size, width)
        self.layers = nn.ModuleList(_layer(width, heads) for _ in range(layers))
        self.summarize = nn.Sequential(nn.Linear(3 * width, width), nn.ReLU())
        self.output = nn.Linear(width, outputs)

    def pool(
        self, batch: Batch, chunks: tuple[Chunk, ...], context: Tensor, recompute: bool
    ) -> Tensor:
        """[R, 2 width] the means of each view's last node embeddings and of its edge embeddings."""
        encode = self._encode
        if recompute:
            encode = partial(checkpoint, encode, use_reentrant=False, preserve_rng_state=False)
        nodes, arcs, context = batch.x, batch.edge_attr, symlog(context)
        pooled = torch.cat(
            [encode(x, nodes[x.nodes], arcs[x.edges], context[x.views]) for x in chunks]
        )
        return pooled.index_copy(0, torch.cat([chunk.views for chunk in chunks]), pooled)

    def forward(self, pooled: Tensor, robots: Tensor) -> tuple[Tensor, Tensor]:
        """[R, outputs], and the head's hidden layer [R, width], which is the next `context`."""
        context = self.summarize(torch.cat([pooled, self.embed_robots(robots)], 1))
        return self.output(context), context

    def _encode(self, chunk: Chunk, nodes: Tensor, edges: Tensor, context: Tensor) -> Tensor:
        arcs, node_view = chunk.graphs.edge_index, chunk.graphs.batch
        edge_view = node_view.index_select(0, arcs[0, ::2])
        # All edges of a view carry the same context, so its part of the first layer is done once.
        first, activation, second = self.embed_edges
        own, shared = first.get_parameter("weight").split([edges.shape[1], context.shape[1]], 1)
        offsets = linear(context, shared, first.get_parameter("bias"))
        edges = second(activation(offsets.index_select(0, edge_view).addmm(edges, own.T)))
        nodes = self.embed_nodes(nodes) + self.embed_walks(chunk.walks.to(nodes.dtype))
        along_arcs = edges.repeat_interleave(2, dim=0)
        with chunk.scope.applied():
            for layer in self.layers:
                nodes = layer(nodes, arcs, edge_attr=along_arcs)
        parts = (nodes, node_view), (edges, edge_view)
        return torch.cat([global_mean_pool(*part, len(context)) for part in parts], 1)


def _layer(width: int, heads: int) -> GPSConv:
    # Batch norm would mix the statistics of different robots.
    norm = {"norm": "layer_norm", "norm_kwargs": {"mode": "node"}}
    layer = GPSConv(width, GINEConv(_perceptron(width, width)), heads, **norm)
    layer.attn = Attention(width, heads)
    return layer


def _perceptron(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, width))
