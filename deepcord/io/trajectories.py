"""Read TUM, CU-Multi, EuRoC, KITTI and Kimera trajectories, told apart by their content."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.groups import SE3
from deepcord.groups.affine import with_last_row
from deepcord.io.number_table import NumberTable
from deepcord.io.numbers import NANOSECONDS_FROM, parse_times
from deepcord.io.rows import Rows
from deepcord.io.text import read_text

TUM_WIDTH = 8
_KITTI_WIDTH = 12
_EUROC_WIDTH = 17
_EXPECTED = "'time x y z qx qy qz qw' (TUM), a 3x4 matrix by rows (KITTI), or EuRoC's CSV"
_ROTATION_ERROR = 0.05
_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_CLOCKS = ("ns", "time")
_QUATERNION_COLUMN = re.compile(r"\bq(?:_\w+_|[_.])?([wx])\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """As from `read_trajectory`.

    Attributes:
        nanoseconds: the times, exactly as the file has them.
        indices: [n] the pose indices of a file that has such a column.
    """

    path: Path
    times: NDArray[np.float64] | None
    poses: Tensor
    nanoseconds: list[int] | None = None
    indices: NDArray[np.float64] | None = None

    @classmethod
    def read(cls, path: Path) -> "Trajectory":
        return cls.of(NumberTable.of(read_text(path), TUM_WIDTH, _EXPECTED))

    @classmethod
    def of(cls, table: NumberTable) -> "Trajectory":
        names = table.names(*_POSE)
        clocks = [name for name in _CLOCKS if name in names][:1]
        if "pose_index" in names or (clocks and len(names) == table.width):
            return _from_named_columns(table, names, clocks)
        rows, values = table.rows, table.rows.values([table.width])
        if table.width == _KITTI_WIDTH:
            return cls(rows.text.path, None, _from_matrices(rows, values))
        times, poses = _from_quaternions(rows, values, " ".join(table.header))
        return cls(rows.text.path, times, poses, parse_times(rows.column(0)))

    def rows_of(self, wanted: NDArray[np.uint64]) -> NDArray[np.int64]:
        """Where the poses with these indices are, or -1."""
        listed = [] if self.indices is None else self.indices.tolist()
        rows = {index: row for row, index in enumerate(listed)}
        if len(rows) < len(listed):
            raise InputError(f"{self.path} repeats a pose_index. Give one file for each robot.")
        return np.array([rows.get(index, -1) for index in wanted.tolist()])


def read_trajectory(path: str | PathLike[str]) -> tuple[NDArray[np.float64] | None, Tensor]:
    """The times [n] in seconds, or None for KITTI, and the SE(3) poses [n, 4, 4], in file order.

    Twelve columns are KITTI's matrix. Eight or more are a time, a position and a quaternion, and
    the rest is ignored. The quaternion ends in w, unless the header puts w first or, with no such
    header, the file has EuRoC's 17 columns or its commas and nanoseconds. A header
    that names every column, as Kimera's does, may put them in any order.
    """
    trajectory = Trajectory.read(Path(path))
    return trajectory.times, trajectory.poses


def _from_named_columns(table: NumberTable, names: list[str], clocks: list[str]) -> Trajectory:
    counters = ["pose_index"] * ("pose_index" in names)
    rows = table.columns(names, wanted := [*_POSE, *clocks, *counters])
    values, times, exact = rows.values([len(wanted)]), None, None
    _require_unit(rows, values[:, 3:7], "qx, qy, qz and qw")
    if clocks:
        stamps = values[:, len(_POSE)].numpy()
        in_nanoseconds = clocks == ["ns"] or abs(stamps).max() >= NANOSECONDS_FROM
        times = stamps / (1e9 if in_nanoseconds else 1.0)
        exact = parse_times(rows.column(len(_POSE)), in_nanoseconds)
    indices = values[:, -1].numpy() if counters else None
    return Trajectory(rows.text.path, times, SE3.unpack(values[:, : len(_POSE)]), exact, indices)


def _require_unit(rows: Rows, quaternions: Tensor, name: str) -> None:
    rows.require(
        (quaternions.norm(dim=1) - 1).abs() < _ROTATION_ERROR,
        f"{name} are not a unit quaternion. Write {_EXPECTED}.",
    )


def _from_quaternions(
    rows: Rows, values: Tensor, header: str
) -> tuple[NDArray[np.float64], Tensor]:
    text, width = rows.text, values.shape[1]
    stamps = values[:, 0].numpy()
    in_nanoseconds = abs(stamps).max() >= NANOSECONDS_FROM
    if named := _QUATERNION_COLUMN.findall(header):
        w_first = named[0].lower() == "w"
    else:
        w_first = width == _EUROC_WIDTH or (
            in_nanoseconds and "," in text.lines[rows.numbers[0] - 1]
        )
    quaternions = values[:, 4:8].roll(-1, 1) if w_first else values[:, 4:8]
    _require_unit(rows, quaternions, "values 5 to 8")
    poses = SE3.unpack(torch.cat([values[:, 1:4], quaternions], 1))
    return stamps / (1e9 if in_nanoseconds else 1.0), poses


def _from_matrices(rows: Rows, values: Tensor) -> Tensor:
    matrices = with_last_row(values.view(-1, 3, 4))
    rotations = matrices[:, :3, :3]
    error = (rotations.mT @ rotations - torch.eye(3)).abs().amax((1, 2))
    rows.require(
        (error < _ROTATION_ERROR) & (torch.linalg.det(rotations) > 0),
        f"these 12 values are not a rotation and a translation. Write {_EXPECTED}.",
    )
    return SE3.normalize(matrices)
