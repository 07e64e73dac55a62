"""The nearest poses to many matrices, without the batched SVD that would dominate a round."""

import math

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.groups import Group

MAX_ITERATIONS = 20


def nearest_poses(group: Group, matrices: Tensor) -> Tensor:
    """The same as `group.normalize` of affine matrices [n, size, size], for SE(2) and SE(3)."""
    if group.space_dim != 3:
        return group.normalize(matrices)
    poses = matrices.clone(memory_format=torch.contiguous_format)
    failed = torch.from_numpy(_orthogonalize(poses.numpy()))
    if failed.any():
        poses[failed] = group.normalize(matrices[failed])
    return poses


@kernel
def _orthogonalize(poses: np.ndarray) -> np.ndarray:
    """Newton's M <- (c M + M^-T / c) / 2 in place. It flags reflections and singular matrices."""
    failed = np.ones(len(poses), dtype=np.bool_)
    cofactors = np.empty((3, 3))
    for index in range(len(poses)):
        m = poses[index]
        for _ in range(MAX_ITERATIONS):
            norm, cofactor_norm = 0.0, 0.0
            for i in range(3):
                for j in range(3):
                    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                    cofactors[i, j] = m[a, c] * m[b, d] - m[a, d] * m[b, c]
                    norm += m[i, j] ** 2
                    cofactor_norm += cofactors[i, j] ** 2
            det = m[0, 0] * cofactors[0, 0] + m[0, 1] * cofactors[0, 1] + m[0, 2] * cofactors[0, 2]
            if not det > 1e-9 * norm * math.sqrt(norm):
                break
            scale = math.sqrt(math.sqrt(cofactor_norm / norm) / det)
            moved = 0.0
            for i in range(3):
                for j in range(3):
                    entry = (scale * m[i, j] + cofactors[i, j] / (scale * det)) / 2
                    moved += (entry - m[i, j]) ** 2
                    m[i, j] = entry
            # Convergence is quadratic, so the error left is about `moved`.
            if moved < 1e-16:
                failed[index] = False
                break
    return failed
