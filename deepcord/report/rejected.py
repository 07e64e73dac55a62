"""List the edges that a robust solve left out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph, Partition
from deepcord.report.text import csv_lines

_COLUMNS = ("edge", "from", "to", "from_robot", "to_robot", "cost")


def rejected_edges(
    graph: FactorGraph, partition: Partition, poses: Tensor, rejected: NDArray[np.bool_]
) -> list[dict[str, Any]]:
    """Each masked edge's index, ids, robots and cost at `poses`. A prior is from None."""
    factors = graph.factors.select(torch.from_numpy(rejected))
    listed = zip(
        np.flatnonzero(rejected).tolist(),
        factors.edges.tolist(),
        edge_costs(poses, factors).tolist(),
        strict=True,
    )

    def identify(node: int) -> tuple[int, str] | tuple[None, None]:
        if node >= graph.pose_count:
            return None, None
        return int(graph.keys[node]), partition.names[partition.owners[node]]

    rows = []
    for edge, ends, cost in listed:
        ids, robots = zip(*map(identify, ends), strict=True)
        values = (edge, *ids, *robots, cost if math.isfinite(cost) else None)
        rows.append(dict(zip(_COLUMNS, values, strict=True)))
    return rows


def rejected_lines(edges: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """`rejected_edges` as CSV, with a header."""
    return csv_lines([_COLUMNS, *([edge[name] for name in _COLUMNS] for edge in edges)])
