"""SE(3): rigid motions. Twists are (rotation, translation); packed is x y z qx qy qz qw."""

import torch
from torch import Tensor

from deepcord.groups import rotations
from deepcord.groups.affine import RigidGroup, affine
from deepcord.groups.base import Group
from deepcord.groups.kernels import se3 as kernels


def rigid_generators() -> Tensor:
    """Three rotations, then three translations, [6, 4, 4]."""
    axes = torch.eye(3, dtype=torch.float64)
    generators = torch.zeros(6, 4, 4, dtype=torch.float64)
    generators[:3, :3, :3] = rotations.skew(axes)
    generators[3:, :3, 3] = axes
    return generators


class _SE3(RigidGroup):
    name = "SE3"
    dof = 6
    size = 4
    space_dim = 3
    packed_size = 7
    _kernels = kernels
    _rotation_part = slice(0, 3)

    def log_or_nan(self, element: Tensor) -> Tensor:
        rotation = rotations.rotation_vector(element[..., :3, :3])
        position = element[..., :3, 3]
        # (1 - (t/2) cot(t/2)) / t^2, from the half-angle coefficients so that nothing cancels.
        sinc, half_second, half_third = rotations.rodrigues_coefficients(
            rotation.square().sum(-1, keepdim=True) / 4
        )
        curve = (half_second - half_third) / (4 * sinc)
        once = torch.linalg.cross(rotation, position)
        twice = torch.linalg.cross(rotation, once)
        return torch.cat([rotation, position - once / 2 + curve * twice], -1)

    def adjoint(self, element: Tensor) -> Tensor:
        rotation = element[..., :3, :3]
        lever = rotations.skew(element[..., :3, 3]) @ rotation
        top = torch.cat([rotation, torch.zeros_like(rotation)], -1)
        return torch.cat([top, torch.cat([lever, rotation], -1)], -2)

    def normalize(self, matrix: Tensor) -> Tensor:
        return affine(rotations.nearest_rotation(matrix[..., :3, :3]), matrix[..., :3, 3])

    def pack(self, element: Tensor) -> Tensor:
        return torch.cat([element[..., :3, 3], rotations.to_quaternion(element[..., :3, :3])], -1)

    def unpack(self, packed: Tensor) -> Tensor:
        return affine(rotations.from_quaternion(packed[..., 3:]), packed[..., :3])

    def twist(self, rotation: Tensor, translation: Tensor) -> Tensor:
        return torch.cat(torch.broadcast_tensors(rotation, translation), -1)

    def from_rigid(self, rigid: Tensor) -> Tensor:
        return rigid

    def to_rigid(self, element: Tensor) -> Tensor:
        return element


SE3: Group = _SE3(rigid_generators())
