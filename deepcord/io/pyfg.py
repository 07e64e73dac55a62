"""Read and write PyFG, the text format of PyFactorGraph and CORA."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.information import inverted
from deepcord.costs.kinds import KINDS, POSE, POSITION, RANGE, Kind
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.factor_graph import swap_blocks
from deepcord.groups import SE2, SE3, Group
from deepcord.io.collected import Collected
from deepcord.io.information import from_triangle, to_triangle
from deepcord.io.keys import INDEX_BITS
from deepcord.io.nodes import joined
from deepcord.io.numbers import nanoseconds_of, parse_times, spelled, spelled_time
from deepcord.io.records import Records
from deepcord.io.rows import Rows, distinct
from deepcord.io.tagged import LeftOut, split_tag, tagged_lines
from deepcord.io.text import Text

_NAME = re.compile(r"([A-Za-z])([A-Za-z]?)([0-9]{1,14})")
_TIME_AND_NAME = re.compile(r"([-+.,\deE]+\s+)?[A-Za-z]{1,2}\d+\s")
_HEAD = 100


@dataclass(frozen=True)
class _Tag:
    """A vertex has no covariance. A landmark's vertex has no time, and other lines need none."""

    group: Group | None
    kind: Kind
    names: int
    is_vertex: bool = False

    @property
    def timed(self) -> bool:
        return not (self.is_vertex and self.kind is POSITION)


_TAGS = {"EDGE_RANGE": _Tag(None, RANGE, 2)}
for _group, _pose, _point in ((SE2, "SE2", "XY"), (SE3, "SE3:QUAT", "XYZ")):
    _TAGS[f"EDGE_{_pose}"] = _Tag(_group, POSE, 2)
    _TAGS[f"EDGE_{_group.name}_{_point}"] = _Tag(_group, POSITION, 2)
    for _name, _kind in ((_pose, POSE), (_point, POSITION)):
        _TAGS[f"VERTEX_{_name}"] = _Tag(_group, _kind, 1, is_vertex=True)
        _TAGS[f"VERTEX_{_name}:PRIOR"] = _Tag(_group, _kind, 1)


def is_pyfg(text: Text) -> bool:
    """Whether these lines are PyFG, which has g2o's tags but names its nodes instead of ids."""
    lines = map(split_tag, text.lines[:_HEAD])
    return any(tag in _TAGS and _TIME_AND_NAME.match(fields) for tag, fields in lines)


def read_pyfg(text: Text) -> list[Records]:
    """Its vertices become the ground truth, not the start."""
    rows, times, left_out = _sorted(text)
    groups = {_TAGS[tag].group for tag in rows} - {None}
    if len(groups) != 1:
        found = "both 2D and 3D lines" if groups else "only ranges"
        raise InputError(f"{text.path} holds {found}. Give the poses of one group.")
    group = groups.pop() or SE2
    collected, truth = Collected(group), []
    for tag, lines in rows.items():
        spec, keys = _TAGS[tag], lines.keys
        count, size = spec.kind.values(group, group.identity(1)).shape[1], spec.kind.rows(group)
        numbers = lines.values([count + (not spec.is_vertex) * size * (size + 1) // 2])
        if spec.kind is POSE and group is SE3:
            lines.require_quaternions(numbers[:, 3:7])
        elements = spec.kind.elements(group, numbers[:, :count])
        if spec.is_vertex:
            truth.append(distinct(lines, keys[:, 0], numbers, elements))
            continue
        information, definite = inverted(from_triangle(numbers[:, count:], size))
        lines.require(
            definite, "the covariance is not positive definite. Write its upper triangle."
        )
        lines.require((keys[:, 0] != keys[:, -1]) | (spec.names == 1), "it joins a node to itself.")
        lines.require((numbers[:, 0] >= 0) | (spec.kind is not RANGE), "the distance is negative.")
        information = swap_blocks(group, information) if spec.kind is POSE else information
        collected.add(spec.kind, keys[:, [0, -1]], elements, information, lines.numbers)
    records = collected.records(
        text.path,
        truth=joined(group, truth),
        nanoseconds=times,
        unsupported=left_out.measurements,
        warnings=tuple(f"{text.path}: {warning}" for warning in left_out.warnings()),
    )
    return [records]


def _sorted(text: Text) -> tuple[dict[str, Rows], dict[int, int], LeftOut]:
    """The lines by tag with their names as symbols, the poses' times, and the other lines."""
    rows: dict[str, Rows] = {}
    times: dict[int, int] = {}
    left_out = LeftOut()
    for number, tag, fields in tagged_lines(text):
        if (spec := _TAGS.get(tag)) is None:
            left_out.add(tag, fields)
            continue
        layout = f"{tag}{' time' * spec.timed}{' name' * spec.names} <values> <covariance>"
        timed = spec.timed and not _NAME.match(fields)
        *head, rest = fields.split(None, timed + spec.names) or [""]
        if len(head) < timed + spec.names:
            raise text.error(number, f"the line ends early. Complete it as '{layout}'.")
        keys = [_key(text, number, name) for name in head[timed:]]
        points = [chr(key >> 56) == "L" for key in keys]
        if spec.kind is RANGE and all(points):
            left_out.measurements[f"{tag} between landmarks"] += 1
            continue
        keys = keys[::-1] if spec.kind is RANGE and points[0] else keys
        if spec.is_vertex and timed:
            times[keys[0]] = _nanoseconds(text, number, head[0])
        if tag not in rows:
            rows[tag] = Rows(text, spec.names, layout)
        rows[tag].add(number, " ".join([*map(str, keys), rest]))
    return rows, times, left_out


def _key(text: Text, number: int, name: str) -> int:
    if (match := _NAME.fullmatch(name)) is None:
        raise text.error(number, f"{name[:30]!r} is not a name. Write a letter and an index.")
    letter, label, index = match.groups()
    return (ord(letter) << 8 | ord(label or "\0")) << INDEX_BITS | int(index)


def _nanoseconds(text: Text, number: int, token: str) -> int:
    with suppress(ValueError):
        if 0 <= float(token) < 2**64 and (time := parse_times([token])[0]) < 2**64:
            return time
    raise text.error(number, f"{token[:30]!r} is not a time. Write seconds or nanoseconds from 0.")


def pyfg_lines(graph: FactorGraph, names: list[str], poses: Tensor) -> Iterator[str]:
    """`names` [variables] and `poses` [n] are the vertices. `writable` factors only."""
    group, factors = graph.group, graph.factors
    times = [*map(spelled_time, nanoseconds_of(graph, graph.keys[: graph.pose_count]))]
    times += ["0"] * graph.landmark_count
    tags = {(t.kind, t.names, t.is_vertex): n for n, t in _TAGS.items() if t.group in (group, None)}
    for node, values in enumerate(spelled(group.pack(poses[: graph.pose_count]))):
        yield f"{tags[POSE, 1, True]} {times[node]} {names[node]} {values}"
    for node, values in enumerate(spelled(graph.landmarks_of(poses)), graph.pose_count):
        yield f"{tags[POSITION, 1, True]} {names[node]} {values}"
    for kind, _, edges, measurements, information in factors.by_kind:
        size = kind.rows(group)
        covariances = torch.linalg.inv(information[:, :size, :size])
        triangles = to_triangle(swap_blocks(group, covariances) if kind is POSE else covariances)
        rows = spelled(torch.cat([kind.values(group, measurements), triangles], 1))
        for ends, values in zip(edges.tolist(), rows, strict=True):
            nodes = [node for node in ends if node < graph.variable_count]
            time = times[max((node for node in nodes if node < graph.pose_count), default=nodes[0])]
            named = " ".join(names[node] for node in nodes)
            yield f"{tags[kind, len(nodes), False]} {time} {named} {values}"


def writable(graph: FactorGraph) -> np.ndarray:
    """[m] the factors that PyFG has a line for."""
    factors, to_points = graph.factors, graph.points[graph.factors.edges[:, 1].numpy()]
    tagged = factors.of_kind(POSE).numpy() | (factors.of_kind(POSITION).numpy() & to_points)
    ranges = (factors.kind_indices == KINDS.index(RANGE)).numpy()
    return np.asarray(tagged | (ranges & ~graph.priors))
