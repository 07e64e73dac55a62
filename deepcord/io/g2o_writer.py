"""Write g2o and TORO text."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io.atomic import write_files
from deepcord.io.g2o_tags import OFFSET_TAG, TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import information_of, to_triangle
from deepcord.io.numbers import poses_to_write, spelled


def write_g2o(
    path: str | PathLike[str], graph: FactorGraph, poses: ArrayLike | None = None
) -> None:
    """Write the graph at full precision, with `poses` [n, size, size] or its own as vertices."""
    write_files({Path(path): g2o_lines(graph, poses_to_write(graph, poses))})


def g2o_lines(graph: FactorGraph, poses: Tensor | None, tags: Tags | None = None) -> Iterator[str]:
    """Anchors get no vertex, and their edges are written as priors. `tags` are g2o's by default."""
    tags, factors, count = tags or TAGS[graph.group], graph.factors, graph.pose_count
    keys = graph.keys.tolist()
    if tags.matrix:
        yield f"{VERSION_TAG} {VERSION}"
    offset = " 0" if graph.anchor_count and graph.group is SE3 else ""
    if offset:
        yield f"{OFFSET_TAG} 0 0 0 0 0 0 0 1"
    if poses is not None:
        for key, values in zip(keys[:count], spelled(tags.pack(poses[:count])), strict=True):
            yield f"{tags.vertex} {key} {values}"
        if tags is TAGS[graph.group]:
            yield from (f"FIX {key}" for key in graph.keys[graph.fixed & ~graph.anchors].tolist())
    weights = factors.weights if tags.matrix else to_triangle(information_of(graph))
    if tags.order is not None:
        weights = weights[:, list(tags.order)]
    rows = spelled(torch.cat([tags.pack(factors.measurements), weights], dim=1))
    for (u, v), values in zip(factors.edges.tolist(), rows, strict=True):
        if u < count:
            yield f"{tags.edge} {keys[u]} {keys[v]} {values}"
        else:
            yield f"{tags.prior} {keys[v]}{offset} {values}"
