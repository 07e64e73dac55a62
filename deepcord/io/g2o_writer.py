"""Write g2o and TORO text."""

from collections.abc import Iterator
from functools import cache
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.kinds import KINDS, POSE
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.atomic import write_files
from deepcord.io.g2o_factors import FACTOR_TAGS, POINT_VERTICES, own_tag
from deepcord.io.g2o_tags import OFFSET_TAG, TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import information_of, to_triangle
from deepcord.io.numbers import poses_to_write, spelled


def write_g2o(
    path: str | PathLike[str],
    graph: FactorGraph,
    poses: ArrayLike | None = None,
    landmarks: ArrayLike | None = None,
) -> None:
    """Write the graph at full precision, with `poses` and `landmarks` or its own as vertices."""
    if not writable(graph).all():
        raise InputError("a file cannot hold a factor of your own. Write the poses with write_tum.")
    write_files({Path(path): g2o_lines(graph, poses_to_write(graph, poses, landmarks))})


def writable(graph: FactorGraph) -> Tensor:
    """[m] all factors but a user's own."""
    return graph.factors.kind_indices < len(KINDS)


def g2o_lines(graph: FactorGraph, poses: Tensor | None, tags: Tags | None = None) -> Iterator[str]:
    """Anchors get no vertex, and their edges are written as priors. `tags` are g2o's by default."""
    if not writable(graph).all():
        graph = graph.subgraph(np.ones(graph.node_count, dtype=bool), writable(graph).numpy())
    tags, keys, factors = tags or TAGS[graph.group], graph.keys.tolist(), graph.factors
    chosen = [_tag(tags, graph.model == "full", *shape) for shape in _shapes(graph)]
    if any(":" in tag and tag in FACTOR_TAGS for tag in set(chosen)):
        yield f"{VERSION_TAG} {VERSION}"
    elif tags.matrix:
        yield f"{VERSION_TAG} 1"
    with_offset = {"EDGE_SE3_PRIOR", "EDGE_SE3_TRACKXYZ"}
    if with_offset & set(chosen):
        yield f"{OFFSET_TAG} 0 0 0 0 0 0 0 1"
    if poses is not None:
        yield from _vertex_lines(graph, poses, tags)
    numbers = _numbers(graph, tags)
    for ends, tag, values in zip(factors.edges.tolist(), chosen, numbers, strict=True):
        ids = [keys[node] for node in ends if node < graph.variable_count]
        yield " ".join([tag, *map(str, ids + [0] * (tag in with_offset)), values])


def _vertex_lines(graph: FactorGraph, poses: Tensor, tags: Tags) -> Iterator[str]:
    rows = spelled(tags.pack(poses[: graph.pose_count]))
    for key, values in zip(graph.keys[: graph.pose_count].tolist(), rows, strict=True):
        yield f"{tags.vertex} {key} {values}"
    points = zip(graph.landmark_keys.tolist(), spelled(graph.landmarks_of(poses)), strict=True)
    for tag in (tag for tag, group in POINT_VERTICES.items() if group is graph.group):
        yield from (f"{tag} {key} {values}" for key, values in points)
    if tags is TAGS[graph.group]:
        yield from (f"FIX {key}" for key in graph.keys[graph.fixed & ~graph.anchors].tolist())


def _shapes(graph: FactorGraph) -> Iterator[tuple[int, bool, bool]]:
    """Each factor's kind, whether it is a prior, and whether it is on a landmark."""
    first, second = graph.factors.edges.numpy().T
    columns = graph.factors.kind_indices, graph.anchors[first], graph.points[second]
    return zip(*(column.tolist() for column in columns), strict=True)


@cache
def _tag(tags: Tags, full: bool, index: int, is_prior: bool, on_point: bool) -> str:
    """One that other tools know, if there is one."""
    if KINDS[index] is POSE and not (tags.matrix and full):
        return tags.prior if is_prior and tags.prior else tags.edge
    shape = tags.group, KINDS[index], is_prior, on_point
    for tag, spec in FACTOR_TAGS.items():
        if spec.is_plain and (spec.group, spec.kind, spec.is_prior, spec.on_point) == shape:
            return tag
    return own_tag(tags.group, KINDS[index], is_prior)


def _numbers(graph: FactorGraph, tags: Tags) -> Iterator[str]:
    """Each factor's values and information."""
    group, factors = graph.group, graph.factors
    tables = {}
    for index in factors.kind_indices.unique().tolist():
        kind, chosen = KINDS[index], factors.kind_indices == index
        if factors.information is not None and (kind is not POSE or tags.matrix):
            size = kind.rows(group)
            values = kind.values(group, factors.measurements[chosen])
            weights = to_triangle(factors.information[chosen, :size, :size])
        else:
            values = tags.pack(factors.measurements[chosen])
            weights = factors.weights if tags.matrix else to_triangle(information_of(graph)[chosen])
            weights = weights if tags.order is None else weights[:, list(tags.order)]
        tables[index] = spelled(torch.cat([values, weights], dim=1))
    return (next(tables[index]) for index in factors.kind_indices.tolist())
