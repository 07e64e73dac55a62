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
from deepcord.io.numbers import NANOSECONDS_FROM, parse_times
from deepcord.io.rows import Rows
from deepcord.io.text import Text, read_text

_TUM, _KITTI, _EUROC = 8, 12, 17
_EXPECTED = "'time x y z qx qy qz qw' (TUM), a 3x4 matrix by rows (KITTI), or EuRoC's CSV"
_ROTATION_ERROR = 0.05
_KIMERA = ("pose_index", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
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
        rows, header, width = number_table(read_text(path), _TUM, _EXPECTED)
        values, names = rows.values([width]), _spaced(header[-1].lower().lstrip("# ")).split()
        if _KIMERA[0] in names:
            return _from_kimera(rows, values, names)
        if width == _KITTI:
            return cls(path, None, _from_matrices(rows, values))
        return cls(
            path, *_from_quaternions(rows, values, " ".join(header)), parse_times(rows.column(0))
        )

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
    header, the file has EuRoC's 17 columns or its commas and nanoseconds. Kimera's
    header has `pose_index`, and names the other columns too.
    """
    trajectory = Trajectory.read(Path(path))
    return trajectory.times, trajectory.poses


def _from_kimera(rows: Rows, values: Tensor, names: list[str]) -> Trajectory:
    if len(names) != values.shape[1] or not set(_KIMERA) <= set(names):
        raise InputError(
            f"{rows.text.path} needs a header for each column, with {', '.join(_KIMERA)}."
        )
    columns = values[:, [names.index(name) for name in _KIMERA]]
    rows.require_quaternions(columns[:, 4:])
    times, exact = None, None
    if "ns" in names:
        times = values[:, names.index("ns")].numpy() / 1e9
        exact = parse_times(rows.column(names.index("ns")), in_nanoseconds=True)
    return Trajectory(
        rows.text.path, times, SE3.unpack(columns[:, 1:]), exact, columns[:, 0].numpy()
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
        w_first = width == _EUROC or (in_nanoseconds and "," in text.lines[rows.numbers[0] - 1])
    quaternions = values[:, 4:8].roll(-1, 1) if w_first else values[:, 4:8]
    rows.require(
        (quaternions.norm(dim=1) - 1).abs() < _ROTATION_ERROR,
        f"values 5 to 8 are not a unit quaternion. Write {_EXPECTED}.",
    )
    poses = SE3.unpack(torch.cat([values[:, 1:4], quaternions], 1))
    return stamps / (1e9 if in_nanoseconds else 1.0), poses


def number_table(text: Text, least: int, expected: str) -> tuple[Rows, list[str], int]:
    """The lines of `least` numbers or more, the lines above them, and the first one's width."""
    rows, header, width = Rows(text, 0, expected.split(" (")[0].strip("'")), [""], 0
    for number, line in enumerate(text.lines, 1):
        fields = _spaced(line.partition("#")[0])
        if not width and _is_header(fields.split(), least):
            header += [line] * bool(line.strip(" \t,;"))
        elif fields:
            width = width or len(fields.split())
            if width < least:
                raise text.error(number, f"found only {width} values. Write {expected}.")
            rows.add(number, fields)
    if not width:
        raise InputError(f"{text.path} holds no poses. Each line must be {expected}.")
    return rows, header, width


def _is_header(tokens: list[str], least: int) -> bool:
    """A line that begins as a pose does, or is mostly numbers, is one. Its damage is reported."""
    if not tokens:
        return True
    if _NUMBER.fullmatch(tokens[0]) or (len(tokens) >= least and _NUMBER.match(tokens[0], 0, 2)):
        return False
    numbers = sum(bool(_NUMBER.fullmatch(token)) for token in tokens)
    return numbers <= max(min(2, least - 1), len(tokens) // 2)


def _spaced(line: str) -> str:
    """The line with spaces between its values, and decimal points."""
    line = line.replace('"', "").strip()
    # Where something else separates the values, a comma between two digits is a decimal mark.
    if "," in line and (";" in line or re.search(r"\d\s+[-+\d]", line)):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return line.replace(",", " ").replace(";", " ").strip()


def _from_matrices(rows: Rows, values: Tensor) -> Tensor:
    matrices = with_last_row(values.view(-1, 3, 4))
    rotations = matrices[:, :3, :3]
    error = (rotations.mT @ rotations - torch.eye(3)).abs().amax((1, 2))
    rows.require(
        (error < _ROTATION_ERROR) & (torch.linalg.det(rotations) > 0),
        f"these 12 values are not a rotation and a translation. Write {_EXPECTED}.",
    )
    return SE3.normalize(matrices)
