"""One GPS layer: GINE beside attention, and then a perceptron.

It computes what PyTorch Geometric's `GPSConv` does, under the same names for the weights. That one
pads every graph to the largest, which more than doubles the work of attention on a CPU.
"""

import torch
from torch import Tensor, nn

from deepcord.policy.attention import Attention, Memo
from deepcord.policy.augmented import Chunk
from deepcord.policy.messages import summed_messages


class GpsLayer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.conv = _Gine(width)
        self.attn = Attention(width, heads)
        # The identity stands where `GPSConv` has dropout, and keeps the numbering of its weights.
        widen, narrow = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.mlp = nn.Sequential(widen, nn.ReLU(inplace=True), nn.Identity(), narrow)
        # Batch norm would mix the statistics of different robots.
        self.norm1, self.norm2, self.norm3 = (nn.LayerNorm(width) for _ in range(3))

    def forward(self, nodes: Tensor, edges: Tensor, chunk: Chunk, memo: Memo) -> Tensor:
        near = self.norm1(self.conv(nodes, edges, chunk.ends) + nodes)
        mixed = near + self.norm2(self.attn(nodes, chunk, memo) + nodes)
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
