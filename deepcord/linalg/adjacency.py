"""Graph routines for the many small graphs of a team, where SciPy's checks outweigh the work."""

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel

Indices = NDArray[np.int64]


def label_components(node_count: int, edges: Indices) -> Indices:
    """[node_count] the component of each node under [m, 2] edges, numbered by first node."""
    if len(edges) and not 0 <= edges.min() <= edges.max() < node_count:
        raise IndexError(f"An edge names a node outside 0..{node_count - 1}.")
    return _label_components(node_count, np.ascontiguousarray(edges, dtype=np.int64))


@kernel
def _label_components(node_count: int, edges: Indices) -> Indices:
    parent = np.arange(node_count)
    for edge in range(len(edges)):
        first, second = _root(parent, edges[edge, 0]), _root(parent, edges[edge, 1])
        parent[max(first, second)] = min(first, second)
    labels, count = np.empty_like(parent), 0
    for node in range(node_count):
        labels[node] = count if parent[node] == node else labels[parent[node]]
        count += parent[node] == node
    return labels


@kernel
def _root(parent: Indices, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def grouped(count: int, keys: Indices, values: Indices) -> tuple[Indices, Indices]:
    """[count + 1] where each key's values begin, and the values in stable order of their keys."""
    starts = np.zeros(count + 1, dtype=np.int64)
    for key in keys:
        starts[key + 1] += 1
    for key in range(count):
        starts[key + 1] += starts[key]
    cursors, ordered = starts.copy(), np.empty(len(keys), dtype=np.int64)
    for index in range(len(keys)):
        ordered[cursors[keys[index]]] = values[index]
        cursors[keys[index]] += 1
    return starts, ordered


@kernel
def joined_pairs(
    size: int, group_count: int, groups: Indices, members: Indices
) -> tuple[Indices, Indices]:
    """The graph on `size` nodes in which each group is a clique, from (group, member) entries.

    Returns:
        [size + 1] where each node's list begins, and the lists: the node, and then its higher
        neighbours in no order.
    """
    member_starts, members_of = grouped(group_count, groups, members)
    group_starts, groups_of = grouped(size, members, groups)
    starts, found = np.zeros(size + 1, dtype=np.int64), []
    met_by, entered_by = np.full(size, -1), np.full(group_count, -1)
    for node in range(size):
        found.append(node)
        for group in groups_of[group_starts[node] : group_starts[node + 1]]:
            if entered_by[group] == node:
                continue
            entered_by[group] = node
            for other in members_of[member_starts[group] : member_starts[group + 1]]:
                if other > node and met_by[other] != node:
                    met_by[other] = node
                    found.append(other)
        starts[node + 1] = len(found)
    return starts, np.array(found, dtype=np.int64)
