"""From the sorted lines of g2o or TORO files to their records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.costs.information import isotropic
from deepcord.costs.kinds import POSE, POSITION
from deepcord.graph.factor_graph import swap_blocks
from deepcord.graph.models import chordal_weights
from deepcord.groups import SE2, SE3
from deepcord.io.collected import Collected
from deepcord.io.g2o_compound import PLANE_EDGE, PLANE_TAGS, PLANE_VERTEX, add_planes
from deepcord.io.g2o_factors import FACTOR_TAGS, FactorTag
from deepcord.io.g2o_lines import Lines
from deepcord.io.g2o_tags import TORO_TAGS
from deepcord.io.g2o_vertices import VERTEX_TAGS
from deepcord.io.keys import landmark_keys
from deepcord.io.records import Records
from deepcord.io.rows import Rows

Keys = NDArray[np.uint64]
Mask = NDArray[np.bool_]

# RTAB-Map, whose files always have an offset, may end each line in one of these types of link.
_LINK_TYPES = range(10)
# Odometry, merged odometry and a prior.
_TRUSTED_LINK_TYPES = (0, 6, 7)
# Rounding can take an eigenvalue this share of the largest below zero.
_ROUNDING = 1e-6


def read_g2o(files: Sequence[Lines]) -> list[Records]:
    """The files of one graph, which must agree on whether landmarks have ids of their own."""
    ids = {is_point: [np.empty(0, np.uint64)] for is_point in (False, True)}
    for tag, rows in (each for lines in files for each in lines.rows.items()):
        for column, is_point in _roles(tag).items():
            ids[is_point].append(rows.keys[:, column])
    poses, points = np.concatenate(ids[False]), np.concatenate(ids[True])
    tags = (tag for lines in files for tag in FACTOR_TAGS.keys() & lines.rows)
    apart = any(FACTOR_TAGS[tag].renames for tag in tags) or bool(np.isin(points, poses).any())
    naming = _Naming(apart, np.setdiff1d(points, poses) if apart else points[:0])
    return [_records(lines, naming) for lines in files]


@dataclass(frozen=True)
class _Naming:
    """Where landmarks count `apart` from poses, they get symbols. No pose has `only_points`."""

    apart: bool
    only_points: Keys

    def keys(self, ids: Keys, on_point: bool | None) -> Keys:
        """If the tag does not say what an id is, it is a pose wherever a pose has it."""
        renamed = np.isin(ids, self.only_points) if on_point is None else on_point and self.apart
        return np.where(renamed, landmark_keys(ids), ids)


def _roles(tag: str) -> dict[int, bool]:
    """The columns of ids whose tag tells what they are, and whether that is a landmark."""
    if tag in VERTEX_TAGS:
        return {0: VERTEX_TAGS[tag].is_point}
    if (spec := FACTOR_TAGS.get(tag)) is None:
        return {}
    roles = {} if spec.is_prior else {0: False}
    if spec.on_point is not None or spec.kind.reads_rotation:
        roles[len(roles)] = bool(spec.on_point)
    return roles


def _records(lines: Lines, naming: _Naming) -> Records:
    collected, fixed, unsupported = Collected(lines.group), lines.fixed, lines.left_out.measurements
    vertices, points = lines.vertices(is_point=False), lines.vertices(is_point=True)
    if PLANE_TAGS.keys() & lines.rows:
        planes, edges = lines.rows_of(PLANE_VERTEX), lines.rows_of(PLANE_EDGE)
        unsupported = unsupported + add_planes(collected, planes, edges, fixed)
        fixed = fixed - set(planes.keys[:, 0].tolist())
    errors = [_add(collected, lines, tag, naming) for tag in lines.rows if tag in FACTOR_TAGS]
    said = [warning for rows in lines.rows.values() for warning in rows.warnings]
    return collected.records(
        lines.text.path,
        chordal=lines.chordal,
        vertices=vertices,
        points=replace(points, keys=naming.keys(points.keys, True)),
        fixed=tuple(naming.keys(np.array([*fixed], dtype=np.uint64), None).tolist()),
        unsupported=unsupported,
        misordered=next(filter(None, errors), None),
        warnings=tuple(f"{lines.text.path}: {each}" for each in said + lines.left_out.warnings()),
    )


def _add(collected: Collected, lines: Lines, tag: str, naming: _Naming) -> str | None:
    """Add a tag's factors, and return the error for any information that seems out of order."""
    spec, rows, group = FACTOR_TAGS[tag], lines.rows[tag], lines.group
    last = naming.keys(rows.keys[:, int(not spec.is_prior)], spec.on_point)
    ends = np.column_stack([last if spec.is_prior else rows.keys[:, 0], last])
    rows.require(
        spec.is_prior | (ends[:, 0] != last), "the edge joins a node to itself. Remove it."
    )
    values, entries, doubtful = _columns(spec, rows, may_have_types=bool(lines.offsets))
    doubtful |= spec.doubtful | np.isin(rows.numbers, lines.doubtful)
    measurements = spec.measure(rows, values)
    if entries.shape[1]:
        noise = spec.information(rows, entries)
    else:
        rows.warnings.append(f"{len(rows)} {tag} lines have no weights, so every weight is 1.")
        collected.guessed_noise = True
        noise = torch.eye(spec.size, dtype=values.dtype).expand(len(rows), -1, -1)
        if spec.kind is POSE and spec.size in (0, group.dof):
            noise = values.new_ones(len(rows), cost_of(group).weight_count)
    if noise.ndim == 2:
        measurements = _without_offsets(lines, tag, measurements, isotropic(group, noise))[0]
        collected.add_weighted(ends, measurements, noise, rows.numbers, doubtful)
        return None
    diagonals = noise.diagonal(dim1=1, dim2=2)
    rows.require(
        (diagonals >= 0).all(1) & (diagonals > 0).any(1),
        "the information is negative or zero. Write its upper triangle, or remove the line.",
    )
    moved = _without_offsets(lines, tag, measurements, noise)
    collected.add(spec.kind, ends, *moved, rows.numbers, doubtful)
    return _misordered(tag, rows, noise)


def _columns(spec: FactorTag, rows: Rows, may_have_types: bool) -> tuple[Tensor, Tensor, Mask]:
    """The numbers of the measurements, those of their noise, and which links are closures."""
    whole = spec.width + spec.noise_width
    widths = [
        whole,
        *[spec.width] * spec.optional_noise,
        *[whole + 1] * (spec.mixture or may_have_types),
    ]
    numbers, closures = rows.values(widths), np.zeros(len(rows), dtype=bool)
    if numbers.shape[1] > whole and spec.mixture:
        numbers = numbers[:, 1:]
    elif numbers.shape[1] > whole:
        types = numbers[:, -1].numpy()
        rows.require(np.isin(types, _LINK_TYPES), f"a value is too many. Write '{rows.layout}'.")
        closures = ~np.isin(types, _TRUSTED_LINK_TYPES)
    return numbers[:, : spec.width], numbers[:, spec.width : whole], closures


def _without_offsets(
    lines: Lines, tag: str, measurements: Tensor, information: Tensor
) -> tuple[Tensor, Tensor]:
    """The same cost for the nodes themselves, where the line is about sensors on them."""
    spec, group = FACTOR_TAGS[tag], lines.group
    if "from_offset" in spec.ids:
        offsets = lines.sensor_offsets(tag, "from_offset")
        measurements = spec.kind.exact(group, offsets @ measurements, measurements)
        if spec.kind is POSITION:
            information = offsets[:, :-1, :-1] @ information @ offsets[:, :-1, :-1].mT
    if "to_offset" in spec.ids:
        back = group.inverse(lines.sensor_offsets(tag, "to_offset"))
        adjoints = group.adjoint(back)
        measurements, information = measurements @ back, adjoints.mT @ information @ adjoints
    return measurements, information


def _misordered(tag: str, rows: Rows, information: Tensor) -> str | None:
    """Published graphs have indefinite cross terms, but an indefinite block is a misread line."""
    group = FACTOR_TAGS[tag].group
    if group not in (SE2, SE3) or information.shape[1] < group.dof:
        return None
    suspects = torch.linalg.cholesky_ex(information).info.nonzero()[:, 0]
    weights = chordal_weights(group, swap_blocks(group, information[suspects]))
    suspects = suspects[weights.isnan().any(1)]
    eigenvalues = torch.linalg.eigvalsh(information[suspects])
    if not len(failed := suspects[eigenvalues[:, 0] < -_ROUNDING * eigenvalues[:, -1]]):
        return None
    order = "the upper triangle row by row, translation first"
    if tag == TORO_TAGS[SE2].edge:
        order = "TORO's order, xx xy yy theta-theta x-theta y-theta"
    message = (
        "the information on translation or rotation is not positive definite. "
        f"Write {order}, or have it repaired with --model full."
    )
    return str(rows.text.error(rows.numbers[int(failed[0])], message))
