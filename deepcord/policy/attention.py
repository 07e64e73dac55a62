"""The attention of a `GPSConv`, with no work spent on padding and in linear time."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, scaled_dot_product_attention


class Attention(nn.MultiheadAttention):
    """A view of more than `limit` nodes attends to that many of them, evenly spaced."""

    def __init__(self, width: int, heads: int, limit: int | None) -> None:
        super().__init__(width, heads, batch_first=True)
        self._limit = limit

    def forward(  # type: ignore[override]
        self, query: Tensor, key: Tensor, value: Tensor, key_padding_mask: Tensor, **options: bool
    ) -> tuple[Tensor, None]:
        """Self-attention over [views, longest, width] nodes, which are padded at their ends."""
        present, longest = ~key_padding_mask, query.shape[1]
        sizes = present.sum(1, keepdim=True)
        places = torch.arange(min(self._limit or longest, longest), device=query.device)
        kept = sizes.clamp(max=len(places))
        rows = (places * sizes // kept).clamp(max=longest - 1)
        keys, attended = query.take_along_dim(rows[..., None], 1), places < kept
        if not query.is_cpu:
            # An accelerator minds launches more than idle arithmetic.
            return super().forward(query, keys, keys, ~attended, need_weights=False)[0], None
        mixed = self._view_by_view(query[present], keys[attended], sizes, kept)
        return mixed.new_zeros(query.shape).index_put((present,), mixed), None

    def _view_by_view(self, nodes: Tensor, keys: Tensor, sizes: Tensor, kept: Tensor) -> Tensor:
        def by_view(rows: Tensor, counts: Tensor) -> tuple[Tensor, ...]:
            heads = rows.unflatten(1, (self.num_heads, -1)).transpose(0, 1)
            return heads[None].split(counts.flatten().tolist(), 2)

        layers = zip(self.in_proj_weight.chunk(3), self.in_proj_bias.chunk(3), strict=True)
        inputs = zip((nodes, keys, keys), (sizes, kept, kept), layers, strict=True)
        projected = (by_view(linear(rows, *layer), counts) for rows, counts, layer in inputs)
        mixed = map(scaled_dot_product_attention, *projected)
        return self.out_proj(torch.cat([each[0].transpose(0, 1) for each in mixed]).flatten(1))
