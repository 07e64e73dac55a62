"""How each group's poses are spelled in a g2o or TORO file."""

import warnings
from dataclasses import dataclass

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.groups import SE2, SE3, SL4, Group, Sim3
from deepcord.groups.affine import affine
from deepcord.io.rows import Rows

# g2o has no tags for edges with a single weight, so the matrix tags and their version are ours.
# Version 2 adds a tag for every kind of factor, and version 3 those with lever arms.
VERSION_TAG = "DEEPCORD_FORMAT"
VERSION = 3
# Comments, which other readers pass over. The first is a line of its own, and the second ends one.
CHORDAL_MARK = "# DEEPCORD_MODEL chordal"
DOUBTFUL_MARK = "# doubtful"
# Lines that say where a sensor sits on the robot, for the factors that name one.
OFFSET_TAGS = {SE2: "PARAMS_SE2OFFSET", SE3: "PARAMS_SE3OFFSET"}


@dataclass(frozen=True)
class Tags:
    """A group's lines: a pose and an information matrix, or a full `matrix` and omega.

    Attributes:
        euler: the rotation is Rz(yaw) Ry(pitch) Rx(roll).
        order: where each information entry lies in the upper triangle, if not row by row.
    """

    group: Group
    vertex: str
    edge: str
    pose_fields: str
    prior: str | None = None
    matrix: bool = False
    euler: bool = False
    order: tuple[int, ...] | None = None

    @property
    def pose_width(self) -> int:
        return self.group.size**2 if self.matrix else len(self.pose_fields.split())

    def pack(self, elements: Tensor) -> Tensor:
        """[m, pose_width] the fields of these poses."""
        if not self.euler:
            return elements.flatten(1) if self.matrix else self.group.pack(elements)
        with warnings.catch_warnings():
            # At a pitch of 90 degrees the angles are not unique, but they are still right.
            warnings.filterwarnings("ignore", "Gimbal lock")
            angles = Rotation.from_matrix(elements[:, :3, :3].numpy()).as_euler("xyz")
        return torch.cat([elements[:, :3, 3], torch.from_numpy(angles)], 1)

    def unpack(self, fields: Tensor) -> Tensor:
        """The inverse of `pack`. A matrix is not projected onto the group."""
        if self.matrix:
            return fields.unflatten(1, (self.group.size, self.group.size))
        if not self.euler:
            return self.group.unpack(fields)
        rotations = Rotation.from_euler("xyz", fields[:, 3:].numpy()).as_matrix()
        return affine(torch.from_numpy(rotations), fields[:, :3])

    def read(self, rows: Rows, fields: Tensor) -> Tensor:
        """`unpack`, with an error that names the line of what is no pose."""
        if self.matrix:
            return _projected(self.group, rows, self.unpack(fields))
        if self.group is SE3 and not self.euler:
            rows.require_quaternions(fields[:, 3:])
        return self.unpack(fields)


TAGS = {
    SE2: Tags(SE2, "VERTEX_SE2", "EDGE_SE2", "x y theta", "EDGE_PRIOR_SE2"),
    SE3: Tags(SE3, "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", "x y z qx qy qz qw", "EDGE_SE3_PRIOR"),
    Sim3: Tags(Sim3, "VERTEX_SIM3:MATRIX", "EDGE_SIM3:MATRIX", "<16 matrix entries>", matrix=True),
    SL4: Tags(SL4, "VERTEX_SL4:MATRIX", "EDGE_SL4:MATRIX", "<16 matrix entries>", matrix=True),
}
TORO_TAGS = {
    SE2: Tags(SE2, "VERTEX2", "EDGE2", "x y theta", order=(0, 1, 3, 5, 2, 4)),
    SE3: Tags(SE3, "VERTEX3", "EDGE3", "x y z roll pitch yaw", euler=True),
}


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
