"""List the measurements that a solve left out."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.names import factor_name, node_name
from deepcord.report.text import csv_lines

_COLUMNS = ("edge", "from", "to", "from_robot", "to_robot", "cost", "kind", "from_name", "to_name")


def rejected_edges(
    graph: FactorGraph,
    partition: Partition,
    poses: Tensor,
    rejected: NDArray[np.bool_],
    released: NDArray[np.int64],
) -> list[dict[str, Any]]:
    """The rows of `rejected.csv`: masked edges with their costs at `poses`, and fixed poses."""
    factors = graph.factors.select(torch.from_numpy(rejected))
    listed = zip(
        np.flatnonzero(rejected).tolist(),
        factors.edges.tolist(),
        edge_costs(poses, factors).tolist(),
        strict=True,
    )
    return [
        rejected_row(graph, partition, factor_name(graph, edge), edge, first, second, cost)
        for edge, (first, second), cost in listed
    ] + [
        rejected_row(graph, partition, "fixed pose", None, None, pose, math.inf)
        for pose in released.tolist()
    ]


def rejected_row(
    graph: FactorGraph,
    partition: Partition,
    kind: str,
    edge: int | None,
    first: int | None,
    second: int,
    cost: float,
) -> dict[str, Any]:
    """`first` and `second` index the nodes. What is measured from the world is from None."""

    def identify(node: int | None) -> tuple[int, str, str] | tuple[None, None, None]:
        if node is None or node >= graph.variable_count:
            return None, None, None
        robot = partition.names[partition.owners[node]]
        return int(graph.keys[node]), robot, node_name(graph, node)

    ids, robots, names = zip(identify(first), identify(second), strict=True)
    values = (edge, *ids, *robots, cost if math.isfinite(cost) else None, kind, *names)
    return dict(zip(_COLUMNS, values, strict=True))


def rejected_tally(edges: Sequence[Mapping[str, Any]]) -> str:
    """Such as '3 loop closures, 1 GPS fix', with the commonest kind first."""
    counts = Counter(edge["kind"] for edge in edges).most_common()
    parts = (f"{count:,} {kind if count == 1 else plural(kind)}" for kind, count in counts)
    return ", ".join(parts) or "nothing"


def plural(kind: str) -> str:
    return kind + ("es" if kind.endswith("x") else "s")


def rejected_lines(edges: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """`rejected_edges` as CSV, with a header."""
    return csv_lines([_COLUMNS, *([edge[name] for name in _COLUMNS] for edge in edges)])
