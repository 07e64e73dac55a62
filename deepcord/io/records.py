"""What one file says, whatever its format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.groups import Group


@dataclass(frozen=True, eq=False, kw_only=True)
class Records:
    """One file's checked contents, with nodes still named by their ids.

    Attributes:
        edges: [m, 2] ids.
        measurements: [m, size, size].
        weights: [m, weight_count].
        information: [m, dof, dof] in g2o's order, if the format has it.
        vertices: [v] distinct ids that the file gives a pose.
        poses: [v, size, size].
        fixed: ids that must not move.
    """

    path: Path
    group: Group
    edges: NDArray[np.uint64]
    measurements: Tensor
    weights: Tensor
    information: Tensor | None
    vertices: NDArray[np.uint64]
    poses: Tensor
    fixed: NDArray[np.uint64]
    warnings: tuple[str, ...]
