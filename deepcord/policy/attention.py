"""Attention within each view, always by the tiled kernel, which builds no score matrix."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import linear, scaled_dot_product_attention

from deepcord.policy.augmented import Chunk

Memo = list[Tensor]
"""Empty at first. A layer that is computed again with the same one does not attend again."""


class Attention(nn.MultiheadAttention):
    def forward(self, nodes: Tensor, chunk: Chunk, memo: Memo) -> Tensor:  # type: ignore[override]
        sizes = [self.embed_dim, 2 * self.embed_dim]
        weights, biases = self.in_proj_weight.split(sizes), self.in_proj_bias.split(sizes)
        attended = nodes if chunk.key_rows is None else nodes.index_select(0, chunk.key_rows)
        queries = linear(nodes, weights[0], biases[0]).unflatten(1, (self.num_heads, -1))
        pairs = linear(attended, weights[1], biases[1]).unflatten(1, (2, self.num_heads, -1))
        if nodes.is_cpu:
            return self.out_proj(_ViewByView.apply(queries, pairs, chunk, memo).flatten(1))
        return self.out_proj(_padded(queries, pairs, chunk).flatten(1))


def _padded(queries: Tensor, pairs: Tensor, chunk: Chunk) -> Tensor:
    """One call for all views, since an accelerator minds launches more than idle arithmetic."""
    query = queries[chunk.nodes.padded].transpose(1, 2)
    key, value = pairs[chunk.keys.padded].permute(2, 0, 3, 1, 4)
    mixed = scaled_dot_product_attention(query, key, value, chunk.keys.present[:, None, None])
    return mixed.transpose(1, 2).flatten(0, 1).index_select(0, chunk.nodes.unpadded)


class _ViewByView(torch.autograd.Function):
    """From [V, heads, k] queries, and [keys, 2, heads, k] pairs of a key and a value.

    It calls the kernels behind `scaled_dot_product_attention`, which does not give out the
    normalisers that its backward pass needs. The results are small, and the slowest to recompute.
    """

    @staticmethod
    def forward(ctx: Any, queries: Tensor, pairs: Tensor, chunk: Chunk, memo: Memo) -> Tensor:
        if not memo:
            attend = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
            results = [attend(*inputs) for inputs in _inputs(queries, pairs, chunk)]
            memo += [_joined(parts) for parts in zip(*results, strict=True)]
        mixed, normalizers = (part.detach() for part in memo)
        ctx.chunk = chunk
        ctx.save_for_backward(queries, pairs, mixed, normalizers)
        return mixed

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (queries, pairs, *results), chunk = ctx.saved_tensors, ctx.chunk
        back = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward
        by_view = (_split(part, chunk.nodes.sizes) for part in (gradient.contiguous(), *results))
        slopes = [
            back(slope, *inputs, mixed, normalizers, 0.0, False)
            for inputs, slope, mixed, normalizers in zip(
                _inputs(queries, pairs, chunk), *by_view, strict=True
            )
        ]
        by_query, *by_pair = map(_joined, zip(*slopes, strict=True))
        return by_query, torch.stack(by_pair, 1), None, None


def _inputs(queries: Tensor, pairs: Tensor, chunk: Chunk) -> Iterator[tuple[Tensor, ...]]:
    others = (_split(part, chunk.keys.sizes) for part in pairs.unbind(1))
    return zip(_split(queries, chunk.nodes.sizes), *others, strict=True)


def _split(rows: Tensor, sizes: list[int]) -> tuple[Tensor, ...]:
    """[rows, heads, ...] as a [1, heads, size, ...] for each view."""
    return rows.transpose(0, 1)[None].split(sizes, 2)


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return torch.cat([part[0].transpose(0, 1) for part in parts])
