"""What one file says, whatever its format."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.groups import Group


@dataclass(frozen=True, eq=False)
class KeyedPoses:
    """Poses [v, size, size] for distinct ids [v]."""

    keys: NDArray[np.uint64]
    poses: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Records:
    """The checked contents of one file, or of one robot in it. Nodes are still named by id.

    Attributes:
        ends: [m, 2] the ids that each factor joins. A prior names its node twice.
        factors: their measurements, with the information as stated, or else with weights. Their
            `edges` mean nothing.
        chordal: whether the file is meant for the chordal model.
        guessed_noise: whether some factor came without any, and has a stand-in.
        vertices: the estimate, for any of the poses.
        points: the same for landmarks, as elements without a rotation.
        truth: the ground truth, for any of the nodes.
        fixed: ids that must not move.
        nanoseconds: times by id.
        robot: whose records these are, if the file holds several robots'.
        robot_names: by the top 16 bits of a symbol key, where the file does not use letters.
        unread: labels that the file has and a graph must not, for a conversion to list as lost.
        unsupported: how many measurements of each type no kind of factor can hold.
        misordered: the error to give for information that seems to be in another order.
    """

    path: Path
    ends: NDArray[np.uint64]
    factors: Factors
    chordal: bool = False
    guessed_noise: bool = False
    vertices: KeyedPoses | None = None
    points: KeyedPoses | None = None
    truth: KeyedPoses | None = None
    fixed: tuple[int, ...] = ()
    nanoseconds: dict[int, int] = field(default_factory=dict)
    robot: str | None = None
    robot_names: dict[int, str] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    unsupported: Counter[str] = field(default_factory=Counter)
    misordered: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def group(self) -> Group:
        return self.factors.group
