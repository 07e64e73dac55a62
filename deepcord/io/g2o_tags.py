"""How each group is spelled in a g2o or TORO file."""

import warnings
from dataclasses import dataclass

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from deepcord.groups import SE2, SE3, SL4, Group, Sim3
from deepcord.groups.affine import affine

# g2o has no tags for edges with a single weight, so the matrix tags and their version are ours.
# Version 2 adds a tag for every kind of factor.
VERSION_TAG, VERSION = "DEEPCORD_FORMAT", 2
# A 3D prior measures a sensor, whose pose on the robot is given by a line with this tag.
OFFSET_TAG = "PARAMS_SE3OFFSET"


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

    @property
    def weight_width(self) -> int:
        return 1 if self.matrix else self.group.dof * (self.group.dof + 1) // 2

    def ids(self, tag: str) -> list[str]:
        """The names of the ids that follow `tag`."""
        if tag == self.edge:
            return ["from", "to"]
        return ["id", "offset"] if tag == self.prior and self.group is SE3 else ["id"]

    def layout(self, tag: str) -> str:
        weight = "omega" if self.matrix else f"<{self.weight_width} information entries>"
        fields = [tag, *self.ids(tag), self.pose_fields]
        return " ".join(fields if tag == self.vertex else [*fields, weight])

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
BY_TAG = {
    tag: tags
    for tags in (*TAGS.values(), *TORO_TAGS.values())
    for tag in (tags.vertex, tags.edge, tags.prior)
    if tag is not None
}
