"""The attention of a `GPSConv`, within each view and in linear time.

Given a batch vector, `GPSConv` finds the views' sizes anew in every layer, and the host waits for
them. So it gets all nodes as one graph, and the attention is told of the views.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import linear, scaled_dot_product_attention

from deepcord.linalg import device_tensor


class Scope:
    """Which nodes attend to which, among consecutive views of these sizes.

    A view of more than `limit` nodes attends to that many of them, evenly spaced.

    Attributes:
        sizes, kept: how many nodes and keys each view has.
        queries, keys: [views, most] their rows among all nodes, padded at the end.
        padding: [views, most keys] true at the keys that only pad.
        places, key_rows: the nodes among the padded queries, and the keys among the nodes.
    """

    def __init__(self, sizes: NDArray[np.int64], limit: int | None, device: torch.device) -> None:
        kept = sizes.clip(max=limit or sizes.max())
        self.sizes, self.kept = sizes.tolist(), kept.tolist()
        firsts, sizes, kept = (each[:, None] for each in (sizes.cumsum() - sizes, sizes, kept))
        slots, key_slots = np.arange(sizes.max()), np.arange(kept.max())
        keys, attended = firsts + (key_slots * sizes // kept).clip(max=sizes - 1), key_slots < kept
        self.queries, self.keys, self.padding, self.places, self.key_rows = (
            device_tensor(each, device)
            for each in (
                firsts + slots.clip(max=sizes - 1),
                keys,
                ~attended,
                np.flatnonzero(slots < sizes),
                keys[attended],
            )
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _SCOPE.set(self)
        try:
            yield
        finally:
            _SCOPE.reset(token)


_SCOPE: ContextVar[Scope] = ContextVar("scope")


class Attention(nn.MultiheadAttention):
    def forward(self, query: Tensor, *_: Tensor, **__: object) -> tuple[Tensor, None]:  # type: ignore[override]
        """Self-attention among [1, nodes, width], under the `Scope` that is applied."""
        nodes, scope = query[0], _SCOPE.get()
        mixed = self._view_by_view(nodes, scope) if nodes.is_cpu else self._padded(nodes, scope)
        return mixed[None], None

    def _padded(self, nodes: Tensor, scope: Scope) -> Tensor:
        """An accelerator minds launches more than idle arithmetic."""
        keys = nodes[scope.keys]
        mixed, _ = super().forward(nodes[scope.queries], keys, keys, scope.padding, False)
        return mixed.flatten(0, 1).index_select(0, scope.places)

    def _view_by_view(self, nodes: Tensor, scope: Scope) -> Tensor:
        def by_view(rows: Tensor, counts: list[int]) -> tuple[Tensor, ...]:
            return rows.unflatten(1, (self.num_heads, -1)).transpose(0, 1)[None].split(counts, 2)

        keys = nodes.index_select(0, scope.key_rows)
        layers = zip(self.in_proj_weight.chunk(3), self.in_proj_bias.chunk(3), strict=True)
        inputs = zip(
            (nodes, keys, keys), (scope.sizes, scope.kept, scope.kept), layers, strict=True
        )
        projected = (by_view(linear(rows, *layer), counts) for rows, counts, layer in inputs)
        mixed = torch.cat(list(map(scaled_dot_product_attention, *projected)), 2)
        return self.out_proj(mixed[0].transpose(0, 1).flatten(1))
