"""The paper's graph network: embeddings, GPS layers, pooling and an MLP head."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.utils.checkpoint import checkpoint

from deepcord.policy.attention import Memo
from deepcord.policy.attributes import Attributes, symlog
from deepcord.policy.augmented import AugmentedGraph, Chunk
from deepcord.policy.gps_layer import GpsLayer, perceptron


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
        self.embed_nodes = perceptron(node_size, width)
        self.embed_walks = nn.Linear(walk_steps, width)
        self.embed_edges = perceptron(edge_size + width, width)
        self.embed_robots = perceptron(robot_size, width)
        self.layers = nn.ModuleList(GpsLayer(width, heads) for _ in range(layers))
        self.summarize = nn.Sequential(nn.Linear(3 * width, width), nn.ReLU())
        self.output = nn.Linear(width, outputs)

    def pool(
        self, graph: AugmentedGraph, attributes: Attributes, context: Tensor, recompute: bool
    ) -> Tensor:
        """[R, 2 width] the means of each view's last node embeddings and of its edge embeddings."""
        dtype = self.output.weight.dtype
        nodes, edges = attributes.nodes.to(dtype), attributes.edges.to(dtype)
        encode = self._encode
        if recompute:
            encode = partial(checkpoint, encode, use_reentrant=False, preserve_rng_state=False)
        pooled = [
            encode(
                chunk,
                nodes[chunk.node_rows],
                graph.encoding[chunk.node_rows].to(dtype),
                edges.index_select(0, chunk.edge_rows),
                symlog(context[chunk.views]),
                [[] for _ in self.layers],
            )
            for chunk in graph.chunks
        ]
        return torch.cat(pooled)

    def forward(self, pooled: Tensor, robots: Tensor) -> tuple[Tensor, Tensor]:
        """[R, outputs], and the head's hidden layer [R, width], which is the next `context`."""
        embedded = self.embed_robots(robots.to(self.output.weight.dtype))
        context = self.summarize(torch.cat([pooled, embedded], 1))
        return self.output(context), context

    def _encode(
        self,
        chunk: Chunk,
        nodes: Tensor,
        walks: Tensor,
        edges: Tensor,
        context: Tensor,
        memos: list[Memo],
    ) -> Tensor:
        # All edges of a view carry the same context, so its part of the first layer is done once.
        first, activation, second = self.embed_edges
        own, shared = first.get_parameter("weight").split([edges.shape[1], context.shape[1]], 1)
        offsets = linear(context, shared, first.get_parameter("bias"))
        edges = second(activation(offsets.index_select(0, chunk.edges.view).addmm(edges, own.T)))
        nodes = self.embed_nodes(nodes) + self.embed_walks(walks)
        for layer, memo in zip(self.layers, memos, strict=True):
            nodes = layer(nodes, edges, chunk, memo)
        return torch.cat([chunk.nodes.means(nodes), chunk.edges.means(edges)], 1)
