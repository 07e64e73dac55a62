"""Sim(3): matrices [[s R, t], [0, 1]].

Twists are (rotation, translation, log scale); the packed form is x y z qx qy qz qw s.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.groups import rotations
from deepcord.groups.affine import AffineGroup, affine, with_last_row
from deepcord.groups.base import Group, require_positive
from deepcord.groups.constant import identity_like
from deepcord.groups.kernels import sim3 as kernels
from deepcord.groups.se3 import SE3, rigid_generators


def _generators() -> Tensor:
    scaling = torch.diag(torch.tensor([1, 1, 1, 0], dtype=torch.float64))
    return torch.cat([rigid_generators(), scaling[None]])


def _scale_squared(element: Tensor) -> Tensor:
    """s^2, [..., 1, 1]."""
    return element[..., :3, :3].square().sum((-2, -1), keepdim=True) / 3


def _translation_coefficients(
    growth: Tensor, angle_squared: Tensor, sinc: Tensor, versine: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """(a, b, c) such that the integral of exp(u (growth I + W)) over [0, 1] is a I + b W + c W^2.

    `sinc` and `versine` are the first two Rodrigues coefficients. All shapes are [..., 1].
    """
    flat = growth.square() < rotations.SMALL_ANGLE_SQUARED / 100
    safe = growth.masked_fill(flat, 1.0)
    series = 1 + growth * (1 / 2 + growth * (1 / 6 + growth * (1 / 24 + growth / 120)))
    a = torch.where(flat, series, safe.expm1() / safe)

    radius_squared = growth.square() + angle_squared
    small = radius_squared < rotations.SMALL_ANGLE_SQUARED / 100
    safe = radius_squared.masked_fill(small, 1.0)
    scale = growth.exp()
    b = (scale * (growth * sinc + angle_squared * versine) - growth * a) / safe
    c = (a + scale * (growth * versine - sinc)) / safe
    b_series = 1 / 2 + growth * (1 / 3 + growth * (1 / 8 + growth / 30))
    b_series = b_series - angle_squared * (1 / 24 + growth / 30)
    c_series = 1 / 6 + growth * (1 / 8 + growth / 20) - angle_squared / 120
    return a, torch.where(small, b_series, b), torch.where(small, c_series, c)


def _quadratic(rotation: Tensor, vector: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """(a I + b W + c W^2) vector, where W = skew(rotation)."""
    once = torch.linalg.cross(rotation, vector)
    return (a * vector).addcmul(b, once).addcmul(c, torch.linalg.cross(rotation, once))


class _Sim3(AffineGroup):
    name = "Sim3"
    dof = 7
    size = 4
    space_dim = 3
    packed_size = 8
    _kernels = kernels

    def _inverse_linear(self, element: Tensor) -> Tensor:
        return element[..., :3, :3].mT / _scale_squared(element)

    def exp(self, twist: Tensor) -> Tensor:
        rotation, translation, growth = twist.split([3, 3, 1], -1)
        angle_squared = rotation.square().sum(-1, keepdim=True)
        sinc, versine, _ = rotations.rodrigues_coefficients(angle_squared)
        cross = rotations.skew(rotation)
        turn = identity_like(cross) + sinc[..., None] * cross + versine[..., None] * (cross @ cross)
        coefficients = _translation_coefficients(growth, angle_squared, sinc, versine)
        position = _quadratic(rotation, translation, *coefficients)
        return affine(growth.exp()[..., None] * turn, position)

    def log_or_nan(self, element: Tensor) -> Tensor:
        scale = _scale_squared(element).sqrt()
        rotation = rotations.rotation_vector(element[..., :3, :3] / scale)
        growth = scale[..., 0].log()
        angle_squared = rotation.square().sum(-1, keepdim=True)
        sinc, versine, _ = rotations.rodrigues_coefficients(angle_squared)
        a, b, c = _translation_coefficients(growth, angle_squared, sinc, versine)
        # Across the axis, a I + b W + c W^2 acts as the complex number real + i b angle.
        real = a - c * angle_squared
        modulus = real.square() + b.square() * angle_squared
        inverted = (1 / a, -b / modulus, (b.square() - real * c) / (a * modulus))
        translation = _quadratic(rotation, element[..., :3, 3], *inverted)
        return torch.cat([rotation, translation, growth], -1)

    def adjoint(self, element: Tensor) -> Tensor:
        linear, position = element[..., :3, :3], element[..., :3, 3]
        rotation = linear * _scale_squared(element).rsqrt()
        middle = torch.cat([rotations.skew(position) @ rotation, linear, -position[..., None]], -1)
        return with_last_row(torch.cat([pad(rotation, (0, 4)), middle], -2))

    def normalize(self, matrix: Tensor) -> Tensor:
        linear = matrix[..., :3, :3]
        require_positive(torch.linalg.det(linear.detach()), self)
        rotation = rotations.nearest_rotation(linear)
        scale = (rotation * linear).sum((-2, -1), keepdim=True) / 3
        return affine(scale * rotation, matrix[..., :3, 3])

    def pack(self, element: Tensor) -> Tensor:
        scale = _scale_squared(element).sqrt()
        quaternion = rotations.to_quaternion(element[..., :3, :3] / scale)
        return torch.cat([element[..., :3, 3], quaternion, scale[..., 0]], -1)

    def unpack(self, packed: Tensor) -> Tensor:
        position, quaternion, scale = packed.split([3, 4, 1], -1)
        return affine(scale[..., None] * rotations.from_quaternion(quaternion), position)

    def twist(self, rotation: Tensor, translation: Tensor) -> Tensor:
        return pad(SE3.twist(rotation, translation), (0, 1))

    def from_rigid(self, rigid: Tensor) -> Tensor:
        return rigid

    def to_rigid(self, element: Tensor) -> Tensor:
        return affine(element[..., :3, :3] * _scale_squared(element).rsqrt(), element[..., :3, 3])

    def distortion(self, twist: Tensor) -> Tensor:
        return torch.cat([twist[..., :3], twist[..., 6:]], -1).norm(dim=-1)


Sim3: Group = _Sim3(_generators())
