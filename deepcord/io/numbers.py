"""What the text writers share."""

from collections.abc import Iterator

from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import FactorGraph

_ROWS_AT_ONCE = 4096


def spelled(values: Tensor) -> Iterator[str]:
    """Each row of [m, k], with the fewest digits that read back as the same doubles."""
    for block in values.split(_ROWS_AT_ONCE):
        for row in block.tolist():
            yield " ".join(map(repr, row))


def poses_to_write(
    graph: FactorGraph, poses: ArrayLike | None, landmarks: ArrayLike | None = None
) -> Tensor | None:
    """`poses` once checked, or else the graph's own."""
    if poses is None:
        return graph.poses
    matrices = graph.node_poses(poses, landmarks)
    if not matrices.isfinite().all():
        raise InputError("poses must be finite. Check for NaN or infinity.")
    return matrices
