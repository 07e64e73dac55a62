"""Compare estimates that are defined only up to a change of world frame."""

import torch
from torch import Tensor

from deepcord.groups import Group


def rigidly_aligned(points: Tensor, target: Tensor) -> Tensor:
    """[n, d] R p + t, for the rotation and shift that minimise sum |R p + t - target|^2."""
    centred, centre = points - points.mean(0), target.mean(0)
    left, _, right = torch.linalg.svd(centred.detach().T @ (target - centre))
    signs = torch.ones_like(centre)
    signs[-1] = torch.linalg.det(left @ right).sign()
    return centred @ (left * signs) @ right + centre


def in_frame_of(group: Group, poses: Tensor, target: Tensor) -> Tensor:
    """[n, size, size] T_0 X_0^-1 X: `poses`, moved as one so that the first is that of `target`.

    Poses whose target is NaN do not count as the first.
    """
    first = int(target.isfinite().all((1, 2)).int().argmax())
    return target[first] @ group.inverse(poses[first]) @ poses


def trajectory_error(group: Group, poses: Tensor, truth: Tensor) -> float:
    """`position_error` as a number, which is infinite for poses that are lost."""
    return float(position_error(group, poses, truth))


def position_error(group: Group, poses: Tensor, truth: Tensor) -> Tensor:
    """The root-mean-square distance to the true positions after one rigid alignment.

    A rigid motion cannot undo a scale or a projective gauge, so the first pose fixes those.
    Poses whose truth is NaN are left out. The best rotation, as a minimum, needs no gradient.
    """
    known = truth.isfinite().all((1, 2))
    poses, truth = poses[known], truth[known]
    target = group.positions(truth)
    positions = group.positions(in_frame_of(group, poses, truth))
    if not positions.isfinite().all():
        return positions.new_tensor(torch.inf)
    return (rigidly_aligned(positions, target) - target).square().sum(1).mean().sqrt()
