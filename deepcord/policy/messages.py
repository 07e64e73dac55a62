"""GINE's message passing, over edges that carry the same embedding both ways."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from deepcord.compiled import kernel


def summed_messages(nodes: Tensor, edges: Tensor, ends: Tensor) -> Tensor:
    """[V, width] for each node, the sum over its edges of relu(the other end + the edge)."""
    if nodes.is_cpu and nodes.dtype == edges.dtype and nodes.element_size() >= 4:
        return _CompiledMessages.apply(nodes.contiguous(), edges.contiguous(), ends)
    return summed_messages_in_torch(nodes, edges, ends)


def summed_messages_in_torch(nodes: Tensor, edges: Tensor, ends: Tensor) -> Tensor:
    """The definition. It writes several [A, width] tensors, which the kernels do without."""
    messages = (nodes[ends] + edges[:, None]).relu().flatten(0, 1).to(nodes.dtype)
    return torch.zeros_like(nodes).index_add(0, ends.flip(1).flatten(), messages)


class _CompiledMessages(torch.autograd.Function):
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
