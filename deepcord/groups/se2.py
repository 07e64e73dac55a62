"""SE(2): rigid motions of the plane. Twists and the packed form are both (x, y, angle)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.groups.affine import RigidGroup, affine, with_last_row
from deepcord.groups.base import Group
from deepcord.groups.kernels import se2 as kernels
from deepcord.groups.rotations import rodrigues_coefficients


def _generators() -> Tensor:
    generators = torch.zeros(3, 3, 3, dtype=torch.float64)
    generators[0, 0, 2] = generators[1, 1, 2] = generators[2, 1, 0] = 1
    generators[2, 0, 1] = -1
    return generators


def _heading(matrix: Tensor) -> Tensor:
    """The angle [...] of the rotation nearest to the top left 2x2 block."""
    return torch.atan2(matrix[..., 1, 0] - matrix[..., 0, 1], matrix[..., 0, 0] + matrix[..., 1, 1])


class _SE2(RigidGroup):
    name = "SE2"
    dof = 3
    size = 3
    space_dim = 2
    packed_size = 3
    _kernels = kernels
    _rotation_part = slice(2, 3)

    def log_or_nan(self, element: Tensor) -> Tensor:
        x, y, angle = self.pack(element).split(1, -1)
        first, second, _ = rodrigues_coefficients(angle.square())
        along, across = first / (2 * second), angle / 2
        return torch.cat([along * x + across * y, along * y - across * x, angle], -1)

    def adjoint(self, element: Tensor) -> Tensor:
        lever = torch.stack([element[..., 1, 2], -element[..., 0, 2]], -1)
        return affine(element[..., :2, :2], lever)

    def normalize(self, matrix: Tensor) -> Tensor:
        return self.unpack(self.pack(matrix))

    def pack(self, element: Tensor) -> Tensor:
        return torch.cat([element[..., :2, 2], _heading(element)[..., None]], -1)

    def unpack(self, packed: Tensor) -> Tensor:
        x, y, angle = packed.unbind(-1)
        cos, sin = angle.cos(), angle.sin()
        return with_last_row(torch.stack([cos, -sin, x, sin, cos, y], -1).unflatten(-1, (2, 3)))

    def twist(self, rotation: Tensor, translation: Tensor) -> Tensor:
        rotation, translation = torch.broadcast_tensors(rotation, translation)
        return torch.cat([translation[..., :2], rotation[..., 2:]], -1)

    def from_rigid(self, rigid: Tensor) -> Tensor:
        return self.unpack(torch.cat([rigid[..., :2, 3], _heading(rigid)[..., None]], -1))

    def to_rigid(self, element: Tensor) -> Tensor:
        rotation = with_last_row(pad(element[..., :2, :2], (0, 1)))
        return affine(rotation, pad(element[..., :2, 2], (0, 1)))


SE2: Group = _SE2(_generators())
