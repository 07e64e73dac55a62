"""The lines of a g2o or TORO file that give a node's estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from deepcord.costs.kinds.base import shifts
from deepcord.groups import SE2, SE3, Group, Sim3
from deepcord.io.g2o_tags import TAGS, TORO_TAGS, Tags
from deepcord.io.records import KeyedPoses
from deepcord.io.rows import Rows, distinct

POINT_TAGS = {SE2: "VERTEX_XY", SE3: "VERTEX_TRACKXYZ", Sim3: "VERTEX_SIM3:POINT"}


@dataclass(frozen=True)
class VertexTag:
    """A line holds an id, and then `width` numbers, from which `parse` gives an element.

    Attributes:
        intrinsics: how many numbers of a camera may follow, which are not read.
    """

    group: Group
    fields: str
    width: int
    parse: Callable[[Rows, Tensor], Tensor]
    is_point: bool = False
    intrinsics: int = 0

    @classmethod
    def of(cls, tags: Tags, intrinsics: int = 0) -> "VertexTag":
        return cls(tags.group, tags.pose_fields, tags.pose_width, tags.read, False, intrinsics)

    def read(self, rows: Rows) -> KeyedPoses:
        values = rows.values([self.width + self.intrinsics, self.width])[:, : self.width]
        return distinct(rows, rows.keys[:, 0], values, self.parse(rows, values))


def similarities(rows: Rows, twists: Tensor) -> Tensor:
    """g2o writes Sim(3) as its logarithm, in the order of our twists."""
    elements = Sim3.exp(twists)
    usable = elements.isfinite().all((1, 2)) & (elements.det() > 0)
    rows.require(usable, "the seventh value is no logarithm of a scale. Correct it.")
    return elements


def _points(group: Group, rows: Rows, values: Tensor) -> Tensor:
    return shifts(group, values)


SIM3_FIELDS = "<rotation vector> <3 of translation> <log scale>"
VERTEX_TAGS = {
    **{tags.vertex: VertexTag.of(tags) for tags in (*TAGS.values(), *TORO_TAGS.values())},
    "VERTEX_SE3:EXPMAP": VertexTag.of(TAGS[SE3]),
    "VERTEX_CAM": VertexTag.of(TAGS[SE3], intrinsics=5),
    "VERTEX_SIM3:EXPMAP": VertexTag(Sim3, SIM3_FIELDS, Sim3.dof, similarities, intrinsics=4),
    **{
        tag: VertexTag(
            group,
            "x y z"[: 2 * group.space_dim - 1],
            group.space_dim,
            partial(_points, group),
            True,
        )
        for group, tag in POINT_TAGS.items()
    },
}
