"""How each group is spelled in a g2o file."""

from dataclasses import dataclass

from deepcord.groups import SE2, SE3, SL4, Group, Sim3

# g2o has no tags for edges with a single weight, so the matrix tags and their version are ours.
VERSION_TAG, VERSION = "DEEPCORD_FORMAT", 1


@dataclass(frozen=True)
class Tags:
    """A group's lines: a packed pose and an information matrix, or a full `matrix` and omega."""

    group: Group
    suffix: str
    pose_fields: str
    matrix: bool = False

    @property
    def vertex(self) -> str:
        return f"VERTEX_{self.suffix}"

    @property
    def edge(self) -> str:
        return f"EDGE_{self.suffix}"

    @property
    def pose_width(self) -> int:
        return self.group.size**2 if self.matrix else self.group.packed_size

    @property
    def weight_width(self) -> int:
        return 1 if self.matrix else self.group.dof * (self.group.dof + 1) // 2

    @property
    def vertex_layout(self) -> str:
        return f"{self.vertex} id {self.pose_fields}"

    @property
    def edge_layout(self) -> str:
        weight = "omega" if self.matrix else f"<{self.weight_width} information entries>"
        return f"{self.edge} from to {self.pose_fields} {weight}"


TAGS = {
    SE2: Tags(SE2, "SE2", "x y theta"),
    SE3: Tags(SE3, "SE3:QUAT", "x y z qx qy qz qw"),
    Sim3: Tags(Sim3, "SIM3:MATRIX", "<16 matrix entries>", matrix=True),
    SL4: Tags(SL4, "SL4:MATRIX", "<16 matrix entries>", matrix=True),
}
