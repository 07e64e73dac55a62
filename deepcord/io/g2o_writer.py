"""Write g2o and TORO text."""

from collections.abc import Iterator
from functools import cache
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.kinds import DIRECTION, KINDS, MOUNTED, POSE, POSITION
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.factor_graph import swap_blocks
from deepcord.graph.models import stated_information
from deepcord.groups import SE2, SE3
from deepcord.io.atomic import write_files
from deepcord.io.g2o_factors import FACTOR_TAGS, OWN_TAGS, own_tag
from deepcord.io.g2o_tags import (
    CHORDAL_MARK,
    DOUBTFUL_MARK,
    OFFSET_TAGS,
    TAGS,
    VERSION,
    VERSION_TAG,
    Tags,
)
from deepcord.io.g2o_vertices import POINT_TAGS
from deepcord.io.information import to_triangle
from deepcord.io.numbers import poses_to_write, spelled

# By group, kind, whether it is a prior, and whether it is on a landmark.
_SHARED_TAGS = {
    (SE2, POSITION, False, True): "EDGE_SE2_XY",
    (SE2, POSITION, True, False): "EDGE_PRIOR_SE2_XY",
    (SE2, POSITION, True, True): "EDGE_PRIOR_XY",
    (SE3, POSITION, False, True): "EDGE_SE3_TRACKXYZ",
    (SE3, POSITION, True, False): "EDGE_SE3_PRIORXYZ",
    (SE3, POSITION, True, True): "EDGE_POINTXYZ_PRIOR",
    (SE3, DIRECTION, True, False): "EDGE_SE3_PRIORVEC",
}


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
    chosen = factor_tags(graph, tags)
    used = dict.fromkeys(chosen)
    has_own_tags = bool(OWN_TAGS.keys() & used)
    # The oldest version that has these tags, so that earlier releases read what they can.
    has_arms = any(FACTOR_TAGS[tag].kind in MOUNTED for tag in used)
    version = f"{VERSION_TAG} {VERSION if has_arms else 1 + has_own_tags}"
    if (has_own_tags or tags.matrix) and graph.group is not SE2:
        yield version
    with_offset = {tag for tag in used if FACTOR_TAGS[tag].ids[-1].endswith("offset")}
    if with_offset:
        yield f"{OFFSET_TAGS[SE3]} 0 0 0 0 0 0 0 1"
    if poses is not None:
        yield from _vertex_lines(graph, poses, tags)
    column = np.array(chosen)
    numbers = {tag: _numbers(graph, tags, tag, torch.from_numpy(column == tag)) for tag in used}
    marks = factors.marked_doubtful.tolist()
    for ends, tag, doubtful in zip(factors.edges.tolist(), chosen, marks, strict=True):
        ids = [keys[node] for node in ends if node < graph.variable_count]
        ids += [0] * (tag in with_offset)
        yield " ".join([tag, *map(str, ids), next(numbers[tag]), *[DOUBTFUL_MARK] * doubtful])
    # These come last, since GTSAM's 2D reader stops at a line that does not begin with two numbers.
    if has_own_tags and graph.group is SE2:
        yield version
    if poses is not None and tags is TAGS[graph.group]:
        yield from (f"FIX {key}" for key in graph.keys[graph.fixed & ~graph.anchors].tolist())
    if graph.model == "chordal" and (has_own_tags or not tags.matrix):
        yield CHORDAL_MARK


def factor_tags(graph: FactorGraph, tags: Tags) -> list[str]:
    """The tag of each factor, all of which must be `writable`."""
    first, second = graph.factors.edges.numpy().T
    columns = graph.factors.kind_indices, graph.anchors[first], graph.points[second]
    shapes = zip(*(column.tolist() for column in columns), strict=True)
    return [_tag(tags, graph.model == "full", *shape) for shape in shapes]


def _vertex_lines(graph: FactorGraph, poses: Tensor, tags: Tags) -> Iterator[str]:
    rows = spelled(tags.pack(poses[: graph.pose_count]))
    for key, values in zip(graph.keys[: graph.pose_count].tolist(), rows, strict=True):
        yield f"{tags.vertex} {key} {values}"
    points = spelled(graph.landmarks_of(poses))
    for key, values in zip(graph.landmark_keys.tolist(), points, strict=True):
        yield f"{POINT_TAGS[graph.group]} {key} {values}"


@cache
def _tag(tags: Tags, full: bool, index: int, is_prior: bool, on_point: bool) -> str:
    """One that other tools know, if there is one."""
    kind, own = KINDS[index], own_tag(tags.group, KINDS[index], is_prior)
    if kind is not POSE:
        return _SHARED_TAGS.get((tags.group, kind, is_prior, on_point), own)
    return (tags.prior or own) if is_prior else own if tags.matrix and full else tags.edge


def _numbers(graph: FactorGraph, tags: Tags, tag: str, chosen: Tensor) -> Iterator[str]:
    """The values and the noise of the [m] chosen factors, which all have this tag."""
    group, kind, measurements = (
        graph.group,
        FACTOR_TAGS[tag].kind,
        graph.factors.measurements[chosen],
    )
    size, information = kind.rows(group), stated_information(graph)[chosen]
    if tag not in (tags.edge, tags.prior):
        values, noise = kind.values(group, measurements), to_triangle(information[:, :size, :size])
    elif tags.matrix:
        values, noise = tags.pack(measurements), graph.factors.weights[chosen]
    else:
        values, noise = tags.pack(measurements), to_triangle(swap_blocks(group, information))
        noise = noise if tags.order is None else noise[:, list(tags.order)]
    return spelled(torch.cat([values, noise], dim=1))
