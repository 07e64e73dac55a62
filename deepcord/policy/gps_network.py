"""The paper's graph network: embeddings, GPS layers, pooling and an MLP head."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, scaled_dot_product_attention
from torch_geometric.nn import GINEConv, GPSConv, global_mean_pool

from deepcord.groups import Group
from deepcord.policy.attributes import Attributes, AugmentedGraph, symlog


class GpsNetwork(nn.Module):
    """Attention, normalisation and pooling all stay within one robot's augmented graph."""

    def __init__(
        self, group: Group, width: int, layers: int, heads: int, walk_steps: int, outputs: int
    ) -> None:
        super().__init__()
        node_size, edge_size, robot_size = Attributes.sizes(group)
        self.embed_nodes = _mlp(node_size, width)
        self.embed_walks = nn.Linear(walk_steps, width)
        self.embed_edges = _mlp(edge_size + width, width)
        self.embed_robots = _mlp(robot_size, width)
        self.layers = nn.ModuleList(_gps_layer(width, heads) for _ in range(layers))
        self.summarize = nn.Sequential(nn.Linear(3 * width, width), nn.ReLU())
        self.output = nn.Linear(width, outputs)

    def forward(
        self, graph: AugmentedGraph, attributes: Attributes, context: Tensor
    ) -> tuple[Tensor, Tensor]:
        """[R, outputs], and the head's hidden layer [R, width], which is the next `context`."""
        edge_context = symlog(context).index_select(0, graph.edge_view)
        edges = self.embed_edges(torch.cat([attributes.edges.to(context), edge_context], 1))
        nodes = self.embed_nodes(attributes.nodes.to(context))
        nodes = nodes + self.embed_walks(graph.encoding.to(context))
        both_ways = edges.repeat(2, 1)
        for layer in self.layers:
            nodes = layer(nodes, graph.arcs, graph.node_view, edge_attr=both_ways)
        pooled = [
            global_mean_pool(nodes, graph.node_view, graph.view_count),
            global_mean_pool(edges, graph.edge_view, graph.view_count),
            self.embed_robots(attributes.robots.to(context)),
        ]
        context = self.summarize(torch.cat(pooled, 1))
        return self.output(context), context


class _TiledSelfAttention(nn.MultiheadAttention):
    """Always takes the tiled kernel. In eval mode the parent builds the whole score matrix."""

    def forward(  # type: ignore[override]
        self, nodes: Tensor, *_: Tensor, key_padding_mask: Tensor, **__: Any
    ) -> tuple[Tensor, None]:
        projected = linear(nodes, self.in_proj_weight, self.in_proj_bias)
        query, key, value = projected.unflatten(2, (3, self.num_heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = scaled_dot_product_attention(query, key, value, ~key_padding_mask[:, None, None])
        return self.out_proj(mixed.transpose(1, 2).flatten(2)), None


def _gps_layer(width: int, heads: int) -> nn.Module:
    # The default batch norm would mix the statistics of different robots.
    convolution = GINEConv(_mlp(width, width))
    layer = GPSConv(width, convolution, heads, norm="layer_norm", norm_kwargs={"mode": "node"})
    layer.attn = _TiledSelfAttention(width, heads, batch_first=True)
    return layer


def _mlp(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width))
