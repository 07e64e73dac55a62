"""One GPS layer: GINE beside attention, and then a perceptron.

It computes what PyTorch Geometric's `GPSConv` does, under the same names for the weights. That one
pads every graph to the largest, which more than doubles the work of attention on a CPU.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, scaled_dot_product_attention

from deepcord.policy.augmented import Chunk
from deepcord.policy.messages import summed_messages


class GpsLayer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.conv = _Gine(width)
        self.attn = _Attention(width, heads)
        # The identity stands where `GPSConv` has dropout, and keeps the numbering of its weights.
        widen, narrow = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.mlp = nn.Sequential(widen, nn.ReLU(inplace=True), nn.Identity(), narrow)
        # Batch norm would mix the statistics of different robots.
        self.norm1, self.norm2, self.norm3 = (nn.LayerNorm(width) for _ in range(3))

    def forward(self, nodes: Tensor, edges: Tensor, chunk: Chunk) -> Tensor:
        near = self.norm1(self.conv(nodes, edges, chunk.ends) + nodes)
        mixed = near + self.norm2(self.attn(nodes, chunk) + nodes)
        return self.norm3(mixed + self.mlp(mixed))


def perceptron(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, width))


class _Gine(nn.Module):
    eps: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.nn = perceptron(width, width)
        self.register_buffer("eps", torch.zeros(1))

    def forward(self, nodes: Tensor, edges: Tensor, ends: Tensor) -> Tensor:
        return self.nn(summed_messages(nodes, edges, ends).addcmul(1 + self.eps, nodes))


class _Attention(nn.MultiheadAttention):
    """Within each view, and always by the tiled kernel, which builds no score matrix."""

    def forward(self, nodes: Tensor, chunk: Chunk) -> Tensor:  # type: ignore[override]
        sizes = [self.embed_dim, 2 * self.embed_dim]
        weights, biases = self.in_proj_weight.split(sizes), self.in_proj_bias.split(sizes)
        attended = nodes if chunk.key_rows is None else nodes.index_select(0, chunk.key_rows)
        queries = linear(nodes, weights[0], biases[0])
        keys_and_values = linear(attended, weights[1], biases[1])
        attend = self._view_by_view if nodes.is_cpu else self._padded
        return self.out_proj(attend(queries, keys_and_values, chunk))

    def _view_by_view(self, queries: Tensor, keys_and_values: Tensor, chunk: Chunk) -> Tensor:
        parts = queries[None].split(chunk.nodes.sizes, 1)
        others = keys_and_values[None].split(chunk.keys.sizes, 1)
        return torch.cat([self._mix(*pair) for pair in zip(parts, others, strict=True)], 1)[0]

    def _padded(self, queries: Tensor, keys_and_values: Tensor, chunk: Chunk) -> Tensor:
        """One call for all views, since an accelerator minds launches more than idle arithmetic."""
        mask = chunk.keys.present[:, None, None]
        mixed = self._mix(queries[chunk.nodes.padded], keys_and_values[chunk.keys.padded], mask)
        return mixed.flatten(0, 1).index_select(0, chunk.nodes.unpadded)

    def _mix(self, queries: Tensor, keys_and_values: Tensor, mask: Tensor | None = None) -> Tensor:
        """[views, n, width] from that many queries and [views, k, 2 width] keys and values."""
        query = queries.unflatten(2, (self.num_heads, -1)).transpose(1, 2)
        key, value = keys_and_values.unflatten(2, (2, self.num_heads, -1)).permute(2, 0, 3, 1, 4)
        return scaled_dot_product_attention(query, key, value, mask).transpose(1, 2).flatten(2)
