"""What one file says, whatever its format."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.errors import InputError
from deepcord.groups import Group


class NeedsFullModelError(InputError):
    """The chordal model cannot take this input, and the full one may."""


@dataclass(frozen=True, eq=False)
class KeyedPoses:
    """Poses [v, size, size] for distinct ids [v]."""

    keys: NDArray[np.uint64]
    poses: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Records:
    """The checked contents of one file, or of one robot in it. Nodes are still named by id.

    Attributes:
        edges: [m, 2] ids. A prior names its node twice.
        measurements: [m, size, size].
        weights: [m, weight_count].
        information: [m, dof, dof] in g2o's order, if the format has it.
        full: the factors, if they were read for the full model. Its `edges` mean nothing.
        vertices: the estimate, for any of the poses.
        points: the same for landmarks, as elements without a rotation.
        truth: the ground truth, for any of the nodes.
        fixed: ids that must not move.
        nanoseconds: times by id.
        robot: whose records these are, if the file holds several robots'.
        robot_names: by the top 16 bits of a symbol key, where the file does not use letters.
        unread: labels that the file has and a graph must not, for a conversion to list as lost.
        skips_factors: whether factors were left out that the full model reads.
    """

    path: Path
    group: Group
    edges: NDArray[np.uint64]
    measurements: Tensor
    weights: Tensor
    information: Tensor | None = None
    full: Factors | None = None
    vertices: KeyedPoses | None = None
    points: KeyedPoses | None = None
    truth: KeyedPoses | None = None
    fixed: tuple[int, ...] = ()
    nanoseconds: dict[int, int] = field(default_factory=dict)
    robot: str | None = None
    robot_names: dict[int, str] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    skips_factors: bool = False
    warnings: tuple[str, ...] = ()
