"""DeepCORD as the loop optimiser of VGGT-Long, which has these calls."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.api import solve
from deepcord.dense.fit import Array
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, checks
from deepcord.groups import Sim3

# (s, R, t), which takes p to s R p + t.
Similarity = tuple[float, ArrayLike, ArrayLike]


def optimize_loops(
    sequential_transforms: Sequence[Similarity],
    loop_constraints: Sequence[tuple[int, int, Similarity]],
    max_iterations: int | None = None,
    lambda_init: float | None = None,
    **options: Any,
) -> list[tuple[float, Array, Array]]:
    """The sequential transforms that best meet the loops. Other keywords are those of `solve`.

    Transform k leads from chunk k + 1 to chunk k, and that of a loop (i, j, ...) from i to j.
    All count alike, and are trusted unless `robust=True`. The solver needs neither of the two
    settings that follow them.
    """
    poses = _chained(sequential_transforms)
    if any(not 0 <= chunk < len(poses) for loop in loop_constraints for chunk in loop[:2]):
        raise InputError(f"a loop names a missing chunk. Number them from 0 to {len(poses) - 1}.")
    # A loop within one chunk says nothing of where the chunks are.
    if loops := [loop for loop in loop_constraints if loop[0] != loop[1]]:
        edges = [(k + 1, k, each) for k, each in enumerate(sequential_transforms)] + loops
        measured = Sim3.inverse(_matrices([edge[2] for edge in edges]))
        graph = FactorGraph.from_arrays(Sim3, [edge[:2] for edge in edges], measured, poses=poses)
        poses = solve(graph, **{"robust": False, **options}).poses
    steps = Sim3.between(poses[:-1], poses[1:]).numpy()
    scales = np.cbrt(np.linalg.det(steps)).tolist()
    return [(s, step[:3, :3] / s, step[:3, 3]) for s, step in zip(scales, steps, strict=True)]


class Sim3LoopOptimizer:
    """`optimize_loops`, under the name that VGGT-Long imports."""

    def __init__(self, config: Any = None, device: Any = None, **options: Any) -> None:
        """Neither of the two is needed. The keywords are those of `solve`."""
        self.optimize = partial(optimize_loops, **options)

    def sequential_to_absolute_poses(self, sequential_transforms: Sequence[Similarity]) -> Tensor:
        """[n, 8] each chunk in the first one's frame, as x y z qx qy qz qw s."""
        return Sim3.pack(_chained(sequential_transforms))


def _chained(steps: Sequence[Similarity]) -> Tensor:
    matrices = _matrices(steps) if len(steps) else ()
    return torch.stack([*accumulate(matrices, torch.matmul, initial=Sim3.identity())])


def _matrices(similarities: Sequence[Similarity]) -> Tensor:
    matrices = np.tile(np.eye(4), (len(similarities), 1, 1))
    try:
        for matrix, (scale, rotation, shift) in zip(matrices, similarities, strict=True):
            matrix[:3] = np.c_[float(scale) * np.reshape(rotation, (3, 3)), np.reshape(shift, 3)]
    except (TypeError, ValueError):
        raise InputError("a transform must be a scale, a 3 by 3 rotation and 3 numbers.") from None
    return checks.elements(Sim3, matrices, len(matrices), "transforms")
