"""Read g2o text."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.groups import SE3, Group
from deepcord.io.g2o_tags import TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import chordal_weights, from_triangle
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.rows import Rows, parse_key
from deepcord.io.text import Text

_BY_TAG = {tag: tags for tags in TAGS.values() for tag in (tags.vertex, tags.edge)}
_KINDS_LISTED = 6


def read_g2o(text: Text) -> Records:
    """The vertices, edges and FIX lines of one group. Other lines are counted in a warning."""
    tags: Tags | None = None
    rows: dict[str, Rows] = {}
    fixed: list[int] = []
    skipped: Counter[str] = Counter()
    for number, line in enumerate(text.lines, 1):
        if not (parts := line.partition("#")[0].split(None, 1)):
            continue
        tag, fields = parts[0].upper(), parts[1] if len(parts) > 1 else ""
        if tags is None and (tags := _BY_TAG.get(tag)):
            rows[tags.vertex] = Rows(text, 1, tags.vertex_layout)
            rows[tags.edge] = Rows(text, 2, tags.edge_layout)
        if tag in rows:
            rows[tag].add(number, fields)
        elif tags is not None and tag in _BY_TAG:
            message = f"{tag} follows lines of {tags.group.name}. Keep to one group in a graph."
            raise text.error(number, message)
        elif tag == "FIX":
            fixed.extend(parse_key(text, number, token) for token in fields.split())
        elif tag == VERSION_TAG:
            if fields.strip() != str(VERSION):
                raise text.error(number, f"only format {VERSION} is known. Upgrade DeepCORD.")
        else:
            skipped[tag if tag.replace(":", "").isidentifier() else "untagged"] += 1
    if tags is None:
        found = f"only these lines: {_tally(skipped)}" if skipped else "no vertices or edges"
        known = ", ".join(tags.edge for tags in TAGS.values())
        raise InputError(
            f"{text.path} holds {found}. Give a g2o file with one of {known}, "
            "and spaces between its values."
        )
    warnings = [f"lines that cannot be used were left out: {_tally(skipped)}."] if skipped else []
    return _records(tags, rows[tags.vertex], rows[tags.edge], fixed, warnings)


def _records(
    tags: Tags, vertices: Rows, edges: Rows, fixed: list[int], warnings: list[str]
) -> Records:
    group, path = tags.group, edges.text.path
    vertex_keys, vertex_values = vertices.keys()[:, 0], vertices.values([tags.pose_width])
    distinct, first, inverse = np.unique(vertex_keys, return_index=True, return_inverse=True)
    vertices.require(
        (vertex_values == vertex_values[first[inverse]]).all(1),
        "an earlier line gives this node another pose. Remove one, or make the ids unique.",
    )
    ends = edges.keys()
    values = edges.values([tags.pose_width + tags.weight_width, tags.pose_width])
    edges.require(ends[:, 0] != ends[:, 1], "the edge joins a node to itself. Remove it.")
    entries, information = values[:, tags.pose_width :], None
    if not entries.shape[1]:
        weights = values.new_ones(len(edges), cost_of(group).weight_count)
        warnings.append("the edges have no weights, so every weight is 1.")
    elif tags.matrix:
        weights = entries.clone()
        edges.require(weights[:, 0] > 0, "omega is not positive. Correct it or remove the edge.")
    else:
        information = from_triangle(entries, group.dof)
        weights = chordal_weights(group, information)
        edges.require(
            (weights.isfinite() & (weights > 0)).all(1),
            "the information on translation or rotation is not positive definite. Write the "
            "upper triangle row by row, translation first, or remove the edge.",
        )
    return Records(
        path=path,
        group=group,
        edges=ends,
        measurements=_elements(tags, edges, values[:, : tags.pose_width]),
        weights=weights,
        information=information,
        vertices=KeyedPoses(distinct, _elements(tags, vertices, vertex_values)[first]),
        fixed=tuple(fixed),
        warnings=tuple(f"{path}: {warning}" for warning in warnings),
    )


def _elements(tags: Tags, rows: Rows, values: Tensor) -> Tensor:
    group = tags.group
    if not len(rows):
        return group.identity(0)
    if tags.matrix:
        return _projected(group, rows, values.unflatten(1, (group.size, group.size)))
    if group is SE3:
        length = values[:, 3:].norm(dim=1)
        rows.require(
            (length > 1e-100) & (length < 1e100),
            "the quaternion cannot be normalised. Write '0 0 0 1' for no rotation.",
        )
    return group.unpack(values)


def _projected(group: Group, rows: Rows, matrices: Tensor, offset: int = 0) -> Tensor:
    """Project the matrices onto the group, and bisect to the line of one that is far from it."""
    try:
        return checks.elements(group, matrices, len(matrices), "matrices")
    except InputError:
        if len(matrices) == 1:
            raise rows.text.error(
                rows.numbers[offset],
                f"the matrix is not in {group.name}. Write it row by row, with the translation "
                "in the last column and a positive determinant.",
            ) from None
        half = len(matrices) // 2
        _projected(group, rows, matrices[:half], offset)
        _projected(group, rows, matrices[half:], offset + half)
        raise


def _tally(kinds: Counter[str]) -> str:
    listed = kinds.most_common(_KINDS_LISTED)
    rest = kinds.total() - sum(count for _, count in listed)
    counts = [f"{count} {kind[:30]}" for kind, count in listed]
    return ", ".join([*counts, f"{rest} others"] if rest else counts)
