"""GINE's message passing, over edges that carry the same embedding both ways."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch_geometric.nn import GINEConv

from deepcord.compiled import kernel


class UndirectedGine(GINEConv):
    """`GINEConv` for edges that are listed once, and carry messages both ways.

    PyTorch Geometric writes several tensors with a row for each message. On a CPU, kernels that do
    without those save much of a training step.
    """

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        if not (x.is_cpu and x.dtype == edge_attr.dtype and x.element_size() >= 4):
            arcs = torch.cat([edge_index, edge_index.flip(0)], 1)
            return super().forward(x, arcs, edge_attr.repeat(2, 1))
        inputs = (each.contiguous() for each in (x, edge_attr, edge_index.T))
        return self.nn(_CompiledMessages.apply(*inputs).addcmul(1 + self.eps, x))


class _CompiledMessages(torch.autograd.Function):
    """[V, width] for each node, the sum over its edges of relu(the other end + the edge)."""

    @staticmethod
    def forward(ctx: Any, nodes: Tensor, edges: Tensor, ends: Tensor) -> Tensor:
        ctx.save_for_backward(nodes, edges, ends)
        sums = torch.zeros_like(nodes)
        _send(*_arrays(nodes, edges, ends, sums))
        return sums

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        nodes, edges, ends = ctx.saved_tensors
        by_node, by_edge = torch.zeros_like(nodes), torch.zeros_like(edges)
        _send_back(*_arrays(nodes, edges, ends, gradient.contiguous(), by_node, by_edge))
        return by_node, by_edge, None


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().numpy() for tensor in tensors]


@kernel
def _send(nodes: np.ndarray, edges: np.ndarray, ends: np.ndarray, sums: np.ndarray) -> None:
    zero = nodes.dtype.type(0)
    for edge in range(len(ends)):
        for side in range(2):
            sender, receiver = ends[edge, side], ends[edge, 1 - side]
            for i in range(nodes.shape[1]):
                message = nodes[sender, i] + edges[edge, i]
                sums[receiver, i] += zero if message < zero else message


@kernel
def _send_back(
    nodes: np.ndarray,
    edges: np.ndarray,
    ends: np.ndarray,
    gradient: np.ndarray,
    by_node: np.ndarray,
    by_edge: np.ndarray,
) -> None:
    zero = nodes.dtype.type(0)
    for edge in range(len(ends)):
        for side in range(2):
            sender, receiver = ends[edge, side], ends[edge, 1 - side]
            for i in range(nodes.shape[1]):
                slope = gradient[receiver, i]
                slope = slope if nodes[sender, i] + edges[edge, i] > zero else zero
                by_node[sender, i] += slope
                by_edge[edge, i] += slope
