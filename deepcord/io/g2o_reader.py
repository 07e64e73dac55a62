"""Read g2o and TORO text, which differ only in their tags."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.groups import SE3, Group
from deepcord.io.g2o_tags import BY_TAG, OFFSET_TAG, TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import chordal_weights, from_triangle, isotropic_information
from deepcord.io.nodes import joined
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.rows import Rows, parse_key
from deepcord.io.tally import tally
from deepcord.io.text import Text

_PYFG = re.compile(r"[-+.\deE]+\s+[A-Za-z]\d+\s")


@dataclass
class _Lines:
    """A file's lines, sorted by tag."""

    offsets: Rows
    rows: dict[str, Rows] = field(default_factory=dict)
    fixed: list[int] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)


def has_tags(text: Text) -> bool:
    return any(_split(line)[0] in BY_TAG for line in text.lines)


def read_g2o(text: Text) -> list[Records]:
    """The vertices, edges, priors and FIX lines of one group. Others are counted in a warning."""
    group, lines = _sorted(text)
    vertices, numbers = [], []
    ends = [np.empty((0, 2), dtype=np.uint64)]
    measurements = [group.identity(0)]
    weights = [torch.empty(0, cost_of(group).weight_count, dtype=torch.float64)]
    information = []
    for tag, rows in lines.rows.items():
        tags = BY_TAG[tag]
        if tag == tags.vertex:
            vertices.append(_vertices(tags, rows))
            continue
        values = rows.values([tags.pose_width + tags.weight_width, tags.pose_width])
        poses, keys = _elements(tags, rows, values[:, : tags.pose_width]), rows.keys()
        matrices, scalars = _noise(tags, rows, values[:, tags.pose_width :], lines.warnings)
        usable = (scalars.isfinite() & (scalars > 0)).all(1).numpy()
        if tag == tags.edge:
            rows.require(keys[:, 0] != keys[:, 1], "the edge joins a node to itself. Remove it.")
            rows.require(usable, _weight_advice(tags))
        else:
            if group is SE3:
                poses = poses @ group.inverse(_offsets(lines.offsets, rows))
            keys = keys[:, [0, 0]]
            lines.skipped += Counter({f"{tag} on part of a pose": int((~usable).sum())})
        numbers.extend(np.array(rows.numbers)[usable])
        ends.append(keys[usable])
        measurements.append(poses[usable])
        weights.append(scalars[usable])
        if matrices is not None:
            information.append(matrices[usable])
    if lines.skipped:
        lines.warnings.append(f"lines that cannot be used were left out: {tally(lines.skipped)}.")
    order = np.argsort(numbers)
    records = Records(
        path=text.path,
        group=group,
        edges=np.concatenate(ends)[order],
        measurements=torch.cat(measurements)[order],
        weights=torch.cat(weights)[order],
        information=torch.cat(information)[order] if information else None,
        vertices=joined(group, vertices),
        fixed=tuple(lines.fixed),
        warnings=tuple(f"{text.path}: {warning}" for warning in lines.warnings),
    )
    return [records]


def _split(line: str) -> tuple[str, str]:
    """A line's tag in upper case, and its fields. The tag of a blank line is empty."""
    line = line.partition("#")[0]
    if ";" in line:
        # Beside a point, a comma may separate thousands, and is left to be reported.
        line = (line if "." in line else line.replace(",", ".")).replace(";", " ")
    tag, fields, *_ = *line.split(None, 1), "", ""
    return tag.upper(), fields


def _sorted(text: Text) -> tuple[Group, _Lines]:
    lines = _Lines(Rows(text, 1, f"{OFFSET_TAG} id x y z qx qy qz qw"))
    group: Group | None = None
    for number, line in enumerate(text.lines, 1):
        tag, fields = _split(line)
        if tag in BY_TAG and tag not in lines.rows:
            tags = BY_TAG[tag]
            if group not in (None, tags.group):
                message = f"{tag} follows lines of another group. Keep to one group in a graph."
                raise text.error(number, message)
            if _PYFG.match(fields):
                message = "a time and then a name mark PyFG, which is not read. Export it as g2o."
                raise text.error(number, message)
            group, lines.rows[tag] = tags.group, Rows(text, len(tags.ids(tag)), tags.layout(tag))
        if tag in lines.rows:
            lines.rows[tag].add(number, fields)
        elif tag == OFFSET_TAG:
            lines.offsets.add(number, fields)
        elif tag == "FIX":
            lines.fixed.extend(parse_key(text, number, token) for token in fields.split())
        elif tag == VERSION_TAG:
            if fields.strip() != str(VERSION):
                raise text.error(number, f"only format {VERSION} is known. Upgrade DeepCORD.")
        elif tag:
            lines.skipped[tag if tag.replace(":", "").isidentifier() else "untagged"] += 1
    if group is None:
        found = f"only these lines: {tally(lines.skipped)}" if lines.skipped else None
        raise InputError(
            f"{text.path} holds {found or 'no vertices or edges'}. Give a pose graph: g2o or TORO "
            "with spaces between its values, JRL, or dpgo's CSV with its header row."
        )
    return group, lines


def _vertices(tags: Tags, rows: Rows) -> KeyedPoses:
    values = rows.values([tags.pose_width])
    keys, first, inverse = np.unique(rows.keys()[:, 0], return_index=True, return_inverse=True)
    rows.require(
        (values == values[first[inverse]]).all(1),
        "an earlier line gives this node another pose. Remove one, or make the ids unique.",
    )
    return KeyedPoses(keys, _elements(tags, rows, values)[first])


def _offsets(offsets: Rows, priors: Rows) -> Tensor:
    """[priors, 4, 4] the sensor offset that each prior names. A file with none means none."""
    if not len(offsets):
        return SE3.identity(len(priors))
    known = _vertices(TAGS[SE3], offsets)
    named: NDArray[np.uint64] = priors.keys()[:, 1]
    priors.require(np.isin(named, known.keys), f"no {OFFSET_TAG} line has this offset. Add one.")
    return known.poses[np.searchsorted(known.keys, named)]


def _noise(
    tags: Tags, rows: Rows, entries: Tensor, warnings: list[str]
) -> tuple[Tensor | None, Tensor]:
    """The information matrices, if the group has any, and the weights."""
    group = tags.group
    if not entries.shape[1]:
        warnings.append(f"{len(rows)} edges have no weights, so every weight is 1 for them.")
        weights = entries.new_ones(len(rows), cost_of(group).weight_count)
        return None if tags.matrix else isotropic_information(group, weights), weights
    if tags.matrix:
        return None, entries
    triangles = entries if tags.order is None else entries[:, np.argsort(tags.order)]
    information = from_triangle(triangles, group.dof)
    return information, chordal_weights(group, information)


def _weight_advice(tags: Tags) -> str:
    if tags.matrix:
        return "omega is not positive. Correct it or remove the edge."
    order = "the upper triangle row by row, translation first"
    if tags.order is not None:
        order = "TORO's order, xx xy yy theta-theta x-theta y-theta"
    return (
        "the information on translation or rotation is not positive definite. "
        f"Write {order}, or remove the edge."
    )


def _elements(tags: Tags, rows: Rows, values: Tensor) -> Tensor:
    if tags.matrix:
        return _projected(tags.group, rows, tags.unpack(values))
    if tags.group is SE3 and not tags.euler:
        rows.require_quaternions(values[:, 3:])
    return tags.unpack(values)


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
