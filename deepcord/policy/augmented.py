"""The structure of the robots' augmented graphs, laid out for the GPS network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.policy.rwse import return_probabilities

Indices = NDArray[np.int64]

# On a CPU the network takes about this many nodes and edges at a time, which stay in its cache.
_HOST_CHUNK = 6000


@dataclass(frozen=True, eq=False)
class Segments:
    """Rows that are listed view by view.

    Attributes:
        sizes: how many rows each view has.
        view: [rows] the view of each row.
        counts: [views, 1] `sizes`, but at least 1.
        padded: [views, longest] each view's rows, and then its last one again.
        present: [views, longest] the entries of `padded` that are no repeats.
        unpadded: [rows] where those entries are, when flattened.
    """

    sizes: list[int]
    view: Tensor
    counts: Tensor
    padded: Tensor
    present: Tensor
    unpadded: Tensor

    @classmethod
    def of(cls, sizes: Indices, device: torch.device) -> "Segments":
        present = np.arange(sizes.max()) < sizes[:, None]
        padded = (present.cumsum().reshape(present.shape) - 1).clip(min=0)
        view, counts = np.arange(len(sizes)).repeat(sizes), sizes.clip(min=1)[:, None]
        arrays = view, counts, padded, present, np.flatnonzero(present)
        return cls(sizes.tolist(), *(device_tensor(array, device) for array in arrays))

    def means(self, rows: Tensor) -> Tensor:
        """[rows, k] -> [views, k], and 0 for a view with no row."""
        sums = rows.new_zeros(len(self.sizes), rows.shape[1]).index_add(0, self.view, rows)
        return sums / self.counts


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive views that go through the network together.

    Attributes:
        views, node_rows: its part of the batch's views and sorted nodes.
        edge_rows: its edges among those of the batch.
        ends: [edges, 2] those edges, between its own nodes.
        key_rows: the nodes that can be attended to, or None for all.
        nodes, edges, keys: how each of the three is shared among its views.
    """

    views: slice
    node_rows: slice
    edge_rows: Tensor
    ends: Tensor
    key_rows: Tensor | None
    nodes: Segments
    edges: Segments
    keys: Segments


@dataclass(frozen=True, eq=False)
class AugmentedGraph:
    """The V nodes of a batch of views, sorted by view as attention needs, and all their A edges.

    Attributes:
        factors: `views.factors`, then `views.halo`, in the node numbering of `Views`.
        order: [V] each sorted node's number in `Views`.
        encoding: [V, steps] the random-walk structural encoding of the sorted nodes.
    """

    factors: Factors
    order: Tensor
    encoding: Tensor
    chunks: tuple[Chunk, ...]

    @classmethod
    def of(cls, views: Views, walk_steps: int, key_limit: int | None = None) -> "AugmentedGraph":
        """A view of more than `key_limit` nodes attends to that many of them, evenly spaced."""
        factors, device = Factors.joined([views.factors, views.halo]), views.device
        node_view = views.node_view.cpu().numpy()
        order = np.argsort(node_view, kind="stable")
        ends = order.argsort()[factors.edges.cpu().numpy()]
        chunks = tuple(_chunks(node_view[order], ends, key_limit, device))
        encoding = return_probabilities(len(order), ends, walk_steps).astype(np.float32)
        return cls(factors, device_tensor(order, device), device_tensor(encoding, device), chunks)


def _chunks(
    node_view: Indices, ends: Indices, key_limit: int | None, device: torch.device
) -> Iterator[Chunk]:
    edge_view = node_view[ends[:, 0]]
    by_view = np.argsort(edge_view, kind="stable")
    nodes = np.bincount(node_view)
    edges = np.bincount(edge_view, minlength=len(nodes))
    node_starts, edge_starts = (np.concatenate([[0], sizes.cumsum()]) for sizes in (nodes, edges))
    chunk_of = (node_starts + edge_starts)[:-1] // _HOST_CHUNK * (device.type == "cpu")
    for members in np.split(np.arange(len(nodes)), np.flatnonzero(np.diff(chunk_of)) + 1):
        views = slice(int(members[0]), int(members[-1]) + 1)
        first, last = node_starts[[views.start, views.stop]].tolist()
        edge_rows = by_view[edge_starts[views.start] : edge_starts[views.stop]]
        keys, key_rows = nodes[views].clip(max=key_limit or last), None
        if keys.sum() < last - first:
            spans = zip(node_starts[views] - first, nodes[views], keys, strict=True)
            rows = [start + np.arange(kept) * size // kept for start, size, kept in spans]
            key_rows = device_tensor(np.concatenate(rows), device)
        yield Chunk(
            views,
            slice(first, last),
            device_tensor(edge_rows, device),
            device_tensor(ends[edge_rows] - first, device),
            key_rows,
            *(Segments.of(sizes, device) for sizes in (nodes[views], edges[views], keys)),
        )
