"""What the groups of matrices [[A, t], [0, 1]] have in common."""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.groups.base import Group
from deepcord.groups.constant import Constant, identity_like
from deepcord.groups.rotations import rodrigues_coefficients

_LAST_ROW = {size: Constant([[0] * (size - 1) + [1]]) for size in (3, 4, 7)}


def with_last_row(top: Tensor) -> Tensor:
    """Append the row (0, ..., 0, 1) to matrices [..., d, d + 1]."""
    last_row = _LAST_ROW[top.shape[-1]].like(top)
    return torch.cat([top, last_row.expand(*top.shape[:-2], 1, -1)], -2)


def affine(linear: Tensor, translation: Tensor) -> Tensor:
    """[[A, t], [0, 1]] from A [..., d, d] and t [..., d]."""
    return with_last_row(torch.cat([linear, translation[..., None]], -1))


def seen_from(origin: Tensor, element: Tensor) -> Tensor:
    """The top rows [A, t - t_origin] of `element`.

    Subtracting positions before any product keeps full precision at UTM-sized coordinates.
    """
    return element[..., :-1, :] - pad(origin[..., :-1, -1:], (origin.shape[-1] - 1, 0))


class AffineGroup(Group):
    """A group whose matrices end in the row (0, ..., 0, 1)."""

    @abstractmethod
    def _inverse_linear(self, element: Tensor) -> Tensor:
        """A^-1, [..., d, d]."""

    def inverse(self, element: Tensor) -> Tensor:
        linear = self._inverse_linear(element)
        return with_last_row(torch.cat([linear, -(linear @ element[..., :-1, -1:])], -1))

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        return with_last_row(self._inverse_linear(first) @ seen_from(first, second))


class RigidGroup(AffineGroup):
    """SE(2) or SE(3): the linear part is a rotation."""

    _rotation_part: slice

    def _inverse_linear(self, element: Tensor) -> Tensor:
        return element[..., :-1, :-1].mT

    def exp(self, twist: Tensor) -> Tensor:
        # With T = hat(twist) and rotation angle t, T^4 = -t^2 T^2 folds the series into a cubic.
        angle_squared = twist[..., self._rotation_part].square().sum(-1, keepdim=True)
        _, second, third = rodrigues_coefficients(angle_squared)
        matrix = self.hat(twist)
        identity = identity_like(matrix)
        tail = (second[..., None] * identity).addcmul(third[..., None], matrix)
        return identity + matrix + matrix @ matrix @ tail

    def distortion(self, twist: Tensor) -> Tensor:
        return twist[..., self._rotation_part].norm(dim=-1)
