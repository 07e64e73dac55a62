"""A g2o or TORO file's lines, sorted by tag, and the poses that they hold."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.groups import SE3, Group
from deepcord.io.g2o_factors import FACTOR_TAGS, POINT_VERTICES, planar_covariances
from deepcord.io.g2o_tags import BY_TAG, OFFSET_TAG, TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import chordal_weights, from_triangle, isotropic_information
from deepcord.io.nodes import joined
from deepcord.io.records import KeyedPoses, NeedsFullModelError
from deepcord.io.rows import Rows, parse_key
from deepcord.io.tagged import tagged_lines
from deepcord.io.tally import tally
from deepcord.io.text import Text

_FULL_MODEL_TAGS = {*FACTOR_TAGS, *POINT_VERTICES}


@dataclass
class Lines:
    """One file's lines by tag. `needs_full` says that the file is marked for the full model."""

    text: Text
    group: Group = field(init=False)
    offsets: Rows
    rows: dict[str, Rows] = field(default_factory=dict)
    fixed: set[int] = field(default_factory=set)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    needs_full: bool = False

    @classmethod
    def of(cls, text: Text, full: bool) -> "Lines":
        """Unless `full`, the lines that only that model reads are skipped."""
        lines = cls(text, Rows(text, 1, f"{OFFSET_TAG} id x y z qx qy qz qw"))
        readable = BY_TAG.keys() | (_FULL_MODEL_TAGS if full else ())
        for number, tag, fields in tagged_lines(text):
            if tag in readable and tag not in lines.rows:
                lines._begin(number, tag)
            if tag in lines.rows:
                lines.rows[tag].add(number, fields)
            else:
                lines._note(number, tag, fields)
        if not lines.rows:
            found = f"only these lines: {tally(lines.skipped)}" if lines.skipped else None
            error = NeedsFullModelError if _FULL_MODEL_TAGS & {*lines.skipped} else InputError
            raise error(
                f"{text.path} holds {found or 'no vertices or edges'}. Give a pose graph: g2o or "
                "TORO with spaces between its values, JRL, PyFG, or dpgo's CSV with its header row."
            )
        return lines

    def _begin(self, number: int, tag: str) -> None:
        if tag in BY_TAG:
            group, ids, layout = BY_TAG[tag].group, BY_TAG[tag].ids(tag), BY_TAG[tag].layout(tag)
        elif spec := FACTOR_TAGS.get(tag):
            group, ids, layout = spec.group, [*spec.ids], " ".join([tag, *spec.ids, spec.fields])
        else:
            group, ids = POINT_VERTICES[tag], ["id"]
            layout = " ".join([tag, "id", *"xyz"[: group.space_dim]])
        if self.rows and group is not self.group:
            message = f"{tag} follows lines of another group. Keep to one group in a graph."
            raise self.text.error(number, message)
        self.group, self.rows[tag] = group, Rows(self.text, len(ids), layout)

    def _note(self, number: int, tag: str, fields: str) -> None:
        if tag == OFFSET_TAG:
            self.offsets.add(number, fields)
        elif tag == "FIX":
            self.fixed.update(parse_key(self.text, number, token) for token in fields.split())
        elif tag == VERSION_TAG:
            if fields.strip() not in map(str, range(1, VERSION + 1)):
                raise self.text.error(number, f"formats end at {VERSION}. Upgrade DeepCORD.")
            self.needs_full |= fields.strip() != "1"
        else:
            self.skipped[tag if tag.replace(":", "").isidentifier() else "untagged"] += 1

    def all_warnings(self) -> tuple[str, ...]:
        left_out = f"lines that cannot be used were left out: {tally(self.skipped)}."
        if any(tag.split()[0] in _FULL_MODEL_TAGS or " " in tag for tag in self.skipped):
            left_out += " --model full reads landmarks, ranges and partial priors."
        listed = [*self.warnings, *[left_out] * bool(self.skipped)]
        return tuple(f"{self.text.path}: {warning}" for warning in listed)

    def vertices(self) -> KeyedPoses:
        listed = [(BY_TAG[tag], rows) for tag, rows in self.rows.items() if _is_vertex(tag)]
        return joined(self.group, [_vertices(tags, rows) for tags, rows in listed])

    def measured(self, tag: str) -> tuple[Tensor, Tensor | None, Tensor]:
        """A pose tag's poses, its information in g2o's order if it has any, and its weights."""
        tags, rows, group = BY_TAG[tag], self.rows[tag], self.group
        values = rows.values([tags.pose_width + tags.weight_width, tags.pose_width])
        poses = _elements(tags, rows, values[:, : tags.pose_width])
        entries = values[:, tags.pose_width :]
        if not entries.shape[1]:
            self.warnings.append(
                f"{len(rows)} edges have no weights, so every weight is 1 for them."
            )
            weights = entries.new_ones(len(rows), cost_of(group).weight_count)
            return poses, None if tags.matrix else isotropic_information(group, weights), weights
        if tags.matrix:
            return poses, None, entries
        information = self._information(tags, rows, entries)
        return poses, information, chordal_weights(group, information)

    def _information(self, tags: Tags, rows: Rows, entries: Tensor) -> Tensor:
        if tags.order is None:
            return from_triangle(entries, self.group.dof)
        if (entries[:, [1, 2, 4]] == 0).all() and (entries[:, [0, 3, 5]] > 0).all():
            self.warnings.append(
                f"the {tags.edge} lines are not in TORO's order. They were read as gtsam.load2D "
                "reads them: as covariances, in g2o's order."
            )
            return planar_covariances(rows, entries)
        return from_triangle(entries[:, np.argsort(tags.order)], self.group.dof)


def distinct(rows: Rows, keys: NDArray[np.uint64], values: Tensor, poses: Tensor) -> KeyedPoses:
    """Vertices, each once. Lines that repeat an id must repeat its `values`."""
    unique, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    rows.require(
        (values == values[first[inverse]]).all(1),
        "an earlier line gives this node another pose. Remove one, or make the ids unique.",
    )
    return KeyedPoses(unique, poses[first])


def sensor_offsets(offsets: Rows, users: Rows, column: int) -> Tensor:
    """[users, 4, 4] the offset that each line names in this column. A file with none means none."""
    if not len(offsets):
        return SE3.identity(len(users))
    known, named = _vertices(TAGS[SE3], offsets), users.keys()[:, column]
    users.require(np.isin(named, known.keys), f"no {OFFSET_TAG} line has this offset. Add one.")
    return known.poses[np.searchsorted(known.keys, named)]


def _is_vertex(tag: str) -> bool:
    return tag in BY_TAG and tag == BY_TAG[tag].vertex


def _vertices(tags: Tags, rows: Rows) -> KeyedPoses:
    values = rows.values([tags.pose_width])
    return distinct(rows, rows.keys()[:, 0], values, _elements(tags, rows, values))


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
