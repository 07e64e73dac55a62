"""A g2o or TORO file's lines, sorted by tag."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from deepcord.costs.kinds import POSITION
from deepcord.errors import InputError
from deepcord.groups import SE3, Group
from deepcord.io.g2o_compound import PLANE_TAGS, SEVERAL_SIGHTINGS, single_sightings
from deepcord.io.g2o_factors import FACTOR_TAGS, own_tag
from deepcord.io.g2o_tags import (
    CHORDAL_MARK,
    DOUBTFUL_MARK,
    OFFSET_TAGS,
    TAGS,
    VERSION,
    VERSION_TAG,
)
from deepcord.io.g2o_vertices import VERTEX_TAGS, VertexTag
from deepcord.io.nodes import joined
from deepcord.io.records import KeyedPoses
from deepcord.io.rows import Rows, parse_key
from deepcord.io.tagged import LeftOut, split_tag, tagged_lines
from deepcord.io.text import Text

# These two are also words that may begin a line of other text.
_TELLING_TAGS = {*VERTEX_TAGS, *FACTOR_TAGS} - {"BR", "LANDMARK"}
_SIGHTING_TAGS = {"EDGE_SE2_XY", "EDGE_SE3_TRACKXYZ"}
_OFFSET_GROUPS = {tag: group for group, tag in OFFSET_TAGS.items()}
# Rejection does the work of a switch, so only its closure is read.
_SWITCH_TAGS = {"VERTEX_SWITCH", "EDGE_SWITCH_PRIOR"}


def has_tags(text: Text) -> bool:
    return any(split_tag(line)[0] in _TELLING_TAGS for line in text.lines)


@dataclass
class Lines:
    """One file's lines, which are all of one group.

    Attributes:
        rows: the vertices, factors and planes, by tag.
        offsets: the sensors' offsets, by group.
        doubtful: the numbers of the lines that a comment marks so.
        chordal: whether a comment marks the file for the chordal model.
    """

    text: Text
    group: Group = field(init=False)
    rows: dict[str, Rows] = field(default_factory=dict)
    offsets: dict[Group, Rows] = field(default_factory=dict)
    fixed: set[int] = field(default_factory=set)
    doubtful: list[int] = field(default_factory=list)
    chordal: bool = False
    left_out: LeftOut = field(default_factory=LeftOut)

    @classmethod
    def of(cls, text: Text) -> "Lines":
        lines = cls(text)
        for number, tag, fields in tagged_lines(text):
            if tag in lines.rows:
                lines.rows[tag].add(number, fields)
            else:
                lines._sort(number, tag, fields)
        if not lines.rows:
            raise InputError(
                f"{text.path} holds {lines.left_out.only() or 'no vertices or edges'}. Give a pose "
                "graph: g2o or TORO with spaces between its values, JRL, PyFG, or dpgo's CSV with "
                "its header row."
            )
        comments = {
            number: _words(line[line.index("#") :])
            for number, line in enumerate(text.lines, 1)
            if "#" in line
        }
        lines.chordal, mark = _words(CHORDAL_MARK) in comments.values(), _words(DOUBTFUL_MARK)
        lines.doubtful = [number for number, words in comments.items() if words == mark]
        lines._drop_sightings_by_landmarks()
        return lines

    def vertices(self, is_point: bool) -> KeyedPoses:
        specs = ((VERTEX_TAGS[tag], rows) for tag, rows in self.rows.items() if tag in VERTEX_TAGS)
        return joined(
            self.group, [spec.read(rows) for spec, rows in specs if spec.is_point == is_point]
        )

    def sensor_offsets(self, tag: str, name: str) -> Tensor:
        """The offset that each line has as its id `name`. A file with none means none."""
        rows, group = self.rows[tag], self.group
        if group not in self.offsets:
            return group.identity(len(rows))
        known = VertexTag.of(TAGS[group]).read(self.offsets[group])
        named = rows.keys[:, FACTOR_TAGS[tag].ids.index(name)]
        rows.require(
            np.isin(named, known.keys), f"no {OFFSET_TAGS[group]} line has this offset. Add one."
        )
        return known.poses[np.searchsorted(known.keys, named)]

    def rows_of(self, tag: str, number: int = 0) -> Rows:
        """Those of a vertex, a factor or a plane. The line `number` is the one to add to them."""
        if tag not in self.rows:
            if spec := FACTOR_TAGS.get(tag):
                group, count, layout = spec.group, len(spec.ids), spec.layout
            elif vertex := VERTEX_TAGS.get(tag):
                group, count, layout = vertex.group, 1, f"id {vertex.fields}"
            else:
                group, (count, layout) = SE3, PLANE_TAGS[tag]
            if self.rows and group is not self.group:
                message = f"{tag} follows lines of another group. Keep to one group in a graph."
                raise self.text.error(number, message)
            self.group, self.rows[tag] = group, Rows(self.text, count, f"{tag} {layout}")
        return self.rows[tag]

    def _sort(self, number: int, tag: str, fields: str) -> None:
        if tag in FACTOR_TAGS or tag in VERTEX_TAGS or tag in PLANE_TAGS:
            self.rows_of(tag, number).add(number, fields)
        elif tag in SEVERAL_SIGHTINGS:
            if (singles := single_sightings(self.text, number, tag, fields)) is None:
                self.left_out.measurements[f"{tag} with correlated noise"] += 1
            for single in singles or ():
                single_tag = own_tag(SEVERAL_SIGHTINGS[tag], POSITION, is_prior=False)
                self.rows_of(single_tag, number).add(number, single)
        elif group := _OFFSET_GROUPS.get(tag):
            empty = Rows(self.text, 1, f"{tag} id {TAGS[group].pose_fields}")
            self.offsets.setdefault(group, empty).add(number, fields)
        elif tag == "FIX":
            self.fixed.update(parse_key(self.text, number, token) for token in fields.split())
        elif tag == VERSION_TAG:
            if fields.strip() not in map(str, range(1, VERSION + 1)):
                raise self.text.error(number, f"formats end at {VERSION}. Upgrade DeepCORD.")
        elif tag not in _SWITCH_TAGS:
            self.left_out.add(tag, fields)

    def _drop_sightings_by_landmarks(self) -> None:
        """RTAB-Map may write one from the landmark's side, without the rotation to turn it by."""
        ids = {is_point: [np.empty(0, np.uint64)] for is_point in (False, True)}
        for tag in VERTEX_TAGS.keys() & self.rows:
            ids[VERTEX_TAGS[tag].is_point].append(self.rows[tag].keys[:, 0])
        poses, points = np.concatenate(ids[False]), np.concatenate(ids[True])
        for tag in [tag for tag in self.rows if tag in _SIGHTING_TAGS]:
            ends = self.rows[tag].keys[:, :2]
            turned = (np.isin(ends, points) == [True, False]) & (
                np.isin(ends, poses) == [False, True]
            )
            if (dropped := turned.all(1)).any():
                self.left_out.measurements[f"{tag} from a landmark"] += int(dropped.sum())
                self.rows[tag] = self.rows[tag].select(~dropped)


def _words(comment: str) -> list[str]:
    return comment.lower().replace(";", " ").lstrip("#").split()
