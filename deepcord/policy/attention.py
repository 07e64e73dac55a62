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

from deepcord.linalg import device_tensor


class Scope:
    """Which nodes attend to which, among consecutive views of these sizes.

    A view of more than `limit` nodes attends to that many of them, evenly spaced.

    Attributes:
        queries, keys: [most, views] their rows among all nodes, padded at the end.
        padding: [views, most keys] true at the keys that only pad.
        places: the nodes among the padded queries.
    """

    def __init__(self, sizes: NDArray[np.int64], limit: int | None, device: torch.device) -> None:
        kept = sizes.clip(max=limit or sizes.max())
        firsts, sizes, kept = (each[:, None] for each in (sizes.cumsum() - sizes, sizes, kept))
        slots, key_slots = np.arange(sizes.max()), np.arange(kept.max())
        self.queries, self.keys, self.padding, self.places = (
            device_tensor(each, device)
            for each in (
                (firsts + slots.clip(max=sizes - 1)).T.copy(),
                (firsts + (key_slots * sizes // kept).clip(max=sizes - 1)).T.copy(),
                key_slots >= kept,
                (slots * len(sizes) + np.arange(len(sizes))[:, None])[slots < sizes],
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
        queries, keys = (
            nodes.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            for rows in (scope.queries, scope.keys)
        )
        mixed, _weights = super().forward(queries, keys, keys, scope.padding, need_weights=False)
        return mixed.flatten(0, 1).index_select(0, scope.places)[None], None
