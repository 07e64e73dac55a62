"""From a g2o or TORO file's sorted lines to the records of the full model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.information import isotropic
from deepcord.costs.kinds import POSE, POSITION, RANGE, Kind
from deepcord.costs.kinds.base import shifts
from deepcord.groups import SE3
from deepcord.io.collected import Collected
from deepcord.io.g2o_factors import FACTOR_TAGS, POINT_VERTICES
from deepcord.io.g2o_lines import Lines, distinct, sensor_offsets
from deepcord.io.g2o_tags import BY_TAG
from deepcord.io.information import swap_blocks
from deepcord.io.keys import landmark_keys
from deepcord.io.nodes import joined
from deepcord.io.records import Records
from deepcord.io.rows import Rows

Keys = NDArray[np.uint64]


def full_records(files: Sequence[Lines]) -> list[Records]:
    """The files of one graph, which must agree on whether landmarks have ids of their own."""
    uses = [use for lines in files for tag in lines.rows for use in _uses(tag, lines.rows[tag])]
    poses, points = (
        np.concatenate([np.empty(0, np.uint64), *(keys for keys, point in uses if point == wanted)])
        for wanted in (False, True)
    )
    renames = (
        FACTOR_TAGS[tag].renames for lines in files for tag in FACTOR_TAGS.keys() & lines.rows
    )
    apart = any(renames) or bool(np.isin(points, poses).any())
    only_points = np.setdiff1d(points, poses) if apart else points[:0]
    return [_records(lines, apart, only_points) for lines in files]


def _records(lines: Lines, apart: bool, renamed: Keys) -> Records:
    """FIX means a landmark for the ids `renamed`, and a pose for any other."""
    group, collected, points = lines.group, Collected(lines.group), []
    vertices, fixed = lines.vertices(), np.array([*lines.fixed], dtype=np.uint64)
    fixed = np.where(np.isin(fixed, renamed), landmark_keys(fixed), fixed)
    for tag, rows in lines.rows.items():
        if tag in POINT_VERTICES:
            values, keys = rows.values([group.space_dim]), _point_keys(rows, 0, apart)
            points.append(distinct(rows, keys, values, shifts(group, values)))
        elif tag in FACTOR_TAGS:
            _add(collected, FACTOR_TAGS[tag].kind, rows, *_other_factors(lines, tag, apart))
        elif tag != BY_TAG[tag].vertex:
            _add(collected, POSE, rows, *_pose_factors(lines, tag))
    records = collected.records(
        lines.text.path,
        vertices=vertices,
        points=joined(group, points),
        fixed=tuple(fixed.tolist()),
    )
    return replace(records, warnings=lines.all_warnings())


def _add(
    collected: Collected,
    kind: Kind,
    rows: Rows,
    ends: Keys,
    measurements: Tensor,
    information: Tensor,
) -> None:
    diagonals = information.diagonal(dim1=1, dim2=2)
    rows.require(
        (diagonals >= 0).all(1) & (diagonals > 0).any(1),
        "the information is negative or zero. Write its upper triangle, or remove the line.",
    )
    if kind is RANGE:
        rows.require(measurements[:, 0, -1] >= 0, "the distance is negative. Correct it.")
    collected.add(kind, ends, measurements, information, rows.numbers)


def _pose_factors(lines: Lines, tag: str) -> tuple[Keys, Tensor, Tensor]:
    group, rows = lines.group, lines.rows[tag]
    poses, matrices, weights = lines.measured(tag)
    information = isotropic(group, weights) if matrices is None else swap_blocks(group, matrices)
    if tag == BY_TAG[tag].edge:
        return _pairs(rows, rows.keys()), poses, information
    if group is SE3:
        # The prior is on the sensor, and so is the frame of its information.
        back = group.inverse(sensor_offsets(lines.offsets, rows, 1))
        adjoints = group.adjoint(back)
        poses, information = poses @ back, adjoints.mT @ information @ adjoints
    return rows.keys()[:, [0, 0]], poses, information


def _other_factors(lines: Lines, tag: str, apart: bool) -> tuple[Keys, Tensor, Tensor]:
    spec, rows = FACTOR_TAGS[tag], lines.rows[tag]
    measurements, information = spec.parse(rows, rows.values([spec.width]))
    last = _point_keys(rows, int(not spec.is_prior), bool(spec.on_point) and apart)
    if "offset" in spec.ids:
        offsets = sensor_offsets(lines.offsets, rows, 2)
        measurements = POSITION.exact(SE3, offsets @ measurements, measurements)
        information = offsets[:, :3, :3] @ information @ offsets[:, :3, :3].mT
    if spec.is_prior:
        return np.column_stack([last, last]), measurements, information
    return _pairs(rows, np.column_stack([rows.keys()[:, 0], last])), measurements, information


def _pairs(rows: Rows, ends: Keys) -> Keys:
    rows.require(ends[:, 0] != ends[:, 1], "the edge joins a node to itself. Remove it.")
    return ends


def _uses(tag: str, rows: Rows) -> list[tuple[Keys, bool]]:
    """The columns of ids whose tag tells what they are, and whether that is a landmark."""
    keys, spec = rows.keys(), FACTOR_TAGS.get(tag)
    if tag in POINT_VERTICES or (spec is not None and spec.on_point and spec.is_prior):
        return [(keys[:, 0], True)]
    if spec.on_point if spec is not None else tag == BY_TAG[tag].edge:
        return [(keys[:, 0], False), (keys[:, 1], spec is not None)]
    return [(keys[:, 0], False)]


def _point_keys(rows: Rows, column: int, apart: bool) -> Keys:
    keys = rows.keys()[:, column]
    return landmark_keys(keys) if apart else keys
