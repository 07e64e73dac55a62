"""The paper's graph network: embeddings, GPS layers, pooling and an MLP head."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.utils.checkpoint import checkpoint
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GINEConv, GPSConv, global_mean_pool

from deepcord.linalg import device_tensor
from deepcord.policy.attention import Attention, Scope
from deepcord.policy.attributes import symlog
from deepcord.policy.rwse import return_probabilities

# On a CPU the network takes about this many nodes and edges at a time. They stay in its cache, and
# few views are padded to the largest.
_HOST_CHUNK = 6000


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive views that go through the network together.

    Attributes:
        views, nodes, arcs: its rows in the whole batch.
        graphs: its views as a batch of their own.
        walks: [nodes, steps] the random-walk structural encoding.
        scope: which of its nodes attend to which.
    """

    views: slice
    nodes: slice
    arcs: slice
    graphs: Batch
    walks: Tensor
    scope: Scope


def chunks_of(
    graphs: list[Data], walk_steps: int, attention_limit: int | None, device: torch.device
) -> tuple[Chunk, ...]:
    """From each view's structure, on the host."""
    sizes = [(0, 0), *((graph.num_nodes, graph.num_edges) for graph in graphs)]
    nodes, arcs = np.cumsum(sizes, axis=0).T
    numbers = (nodes + arcs // 2)[:-1] // _HOST_CHUNK * (device.type == "cpu")
    chunks = []
    for first, end in pairwise([*np.unique(numbers, return_index=True)[1], len(graphs)]):
        batch, ends = Batch.from_data_list(graphs[first:end]), [first, end]
        walks = return_probabilities(batch.num_nodes, batch.edge_index.T[::2].numpy(), walk_steps)
        rows = slice(*ends), slice(*nodes[ends]), slice(*arcs[ends])
        encoding = device_tensor(walks.astype(np.float32), device)
        scope = Scope(np.diff(nodes[first : end + 1]), attention_limit, device)
        chunks.append(Chunk(*rows, batch.to(device, non_blocking=True), encoding, scope))
    return tuple(chunks)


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
        # Both arcs of an edge have the same attributes, which are embedded once.
        return torch.cat(
            [encode(x, nodes[x.nodes], arcs[x.arcs][::2], context[x.views]) for x in chunks]
        )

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
    layer.attn = Attention(width, heads, batch_first=True)
    return layer


def _perceptron(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, width))
