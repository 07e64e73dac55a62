"""Cells of nearby nodes around well-spread seeds, by distance along a view's edges."""

import heapq

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel
from deepcord.linalg.adjacency import grouped, joined_pairs

Indices = NDArray[np.int64]

FAR = 2**30
NO_CELL = -1


class Voronoi:
    """Shortest paths in an undirected graph with positive whole edge lengths."""

    def __init__(self, node_count: int, edges: Indices, lengths: Indices) -> None:
        both = np.concatenate([edges, edges[:, ::-1]])
        starts, order = grouped(node_count, both[:, 0].copy(), np.arange(len(both)))
        self._graph = starts, np.ascontiguousarray(both[order, 1]), np.tile(lengths, 2)[order]

    def spread(self, cells: Indices, distances: Indices) -> None:
        """Give every node the cell whose seed is nearest, in place. Ties go to the lower id."""
        _spread(*self._graph, np.flatnonzero(cells != NO_CELL), FAR, cells, distances)

    def sow(
        self, candidates: Indices, radius: int, first_id: int, cells: Indices, distances: Indices
    ) -> Indices:
        """Seed a cell at each candidate that no seed is within `radius` of, and return those.

        The new cells take ids from `first_id` on, and grow only that far.
        """
        return _sow(*self._graph, candidates, radius, first_id, cells, distances)


def coupled_pairs(edges: Indices, cells: Indices, pieces: Indices) -> int:
    """How many pairs of cells an edge, or a connected piece of nodes in no cell, joins."""
    count = int(cells.max(initial=NO_CELL)) + 1
    ends = np.where(cells == NO_CELL, count + pieces, cells)[edges]
    low, high = np.minimum(*ends.T), np.maximum(*ends.T)
    low, high = low[(low < count) & (low != high)], high[(low < count) & (low != high)]
    high, low = np.divmod(np.unique(high * count + low), count)
    direct, size = int(np.searchsorted(high, count)), count + int(pieces.max()) + 1
    touched = np.bincount(high[direct:])
    if np.square(touched, dtype=float).sum() > 64 * len(edges):
        # Listing the pairs would cost more than the answer is worth, and they are nearly all.
        return int(touched.max()) ** 2 // 2
    by_edge = size + np.arange(direct)
    groups = np.concatenate([by_edge, by_edge, high[direct:]])
    members = np.concatenate([high[:direct], low])
    return len(joined_pairs(count, size + direct, groups, members)[1]) - count


@kernel
def _spread(
    starts: Indices,
    neighbours: Indices,
    lengths: Indices,
    sources: Indices,
    limit: int,
    cells: Indices,
    distances: Indices,
) -> None:
    queue = [(distances[node], cells[node], node) for node in sources]
    heapq.heapify(queue)
    while queue:
        distance, cell, node = heapq.heappop(queue)
        if distance != distances[node] or cell != cells[node]:
            continue
        for index in range(starts[node], starts[node + 1]):
            other, through = neighbours[index], distance + lengths[index]
            closer = through < distances[other]
            if through <= limit and (
                closer or (through == distances[other] and cell < cells[other])
            ):
                distances[other], cells[other] = through, cell
                heapq.heappush(queue, (through, cell, other))


@kernel
def _sow(
    starts: Indices,
    neighbours: Indices,
    lengths: Indices,
    candidates: Indices,
    radius: int,
    first_id: int,
    cells: Indices,
    distances: Indices,
) -> Indices:
    seeds, count = np.empty_like(candidates), 0
    for node in candidates:
        if distances[node] > radius:
            seeds[count], cells[node], distances[node] = node, first_id + count, 0
            _spread(starts, neighbours, lengths, seeds[count : count + 1], radius, cells, distances)
            count += 1
    return seeds[:count]
