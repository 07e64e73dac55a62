"""Rotations in three dimensions: matrices, rotation vectors and quaternions (x, y, z, w)."""

import torch
from torch import Tensor

from deepcord.groups.constant import Constant, identity_like

# Below this squared angle, three Taylor terms are exact in float64 and the closed forms are not.
SMALL_ANGLE_SQUARED = 1e-4

_SKEW = Constant(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]]
)
_RODRIGUES_SERIES = Constant(
    [[1, 1 / 2, 1 / 6], [-1 / 6, -1 / 24, -1 / 120], [1 / 120, 1 / 720, 1 / 5040]]
)


def skew(vector: Tensor) -> Tensor:
    """The matrix [..., 3, 3] of the cross product with `vector` [..., 3]."""
    return (vector @ _SKEW.like(vector)).unflatten(-1, (3, 3))


def rodrigues_coefficients(angle_squared: Tensor) -> tuple[Tensor, ...]:
    """sin(t) / t, (1 - cos t) / t^2 and (t - sin t) / t^3, each [..., 1], from t^2 [..., 1]."""
    small = angle_squared < SMALL_ANGLE_SQUARED
    # Masking the input keeps the unused branch from putting NaN into the gradient.
    safe = angle_squared.masked_fill(small, 1.0)
    angle = safe.sqrt()
    sinc = angle.sin() / angle
    versine = 2 * (0.5 * angle).sin().square()
    closed = torch.cat([sinc, versine / safe, (1 - sinc) / safe], -1)
    constant, linear, quadratic = _RODRIGUES_SERIES.like(angle)
    series = constant.addcmul(angle_squared, linear.addcmul(angle_squared, quadratic))
    return torch.where(small, series, closed).split(1, -1)


def to_quaternion(rotation: Tensor) -> Tensor:
    """The unit quaternion [..., 4], with w >= 0, of a rotation matrix [..., 3, 3]."""
    trace = rotation.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    axial = rotation.flatten(-2) @ _SKEW.like(rotation).T
    symmetric = rotation + rotation.mT + (1 - trace[..., None]) * identity_like(rotation)
    last_row = torch.cat([axial, 1 + trace], -1)
    outer = torch.cat([torch.cat([symmetric, axial[..., None]], -1), last_row[..., None, :]], -2)
    # This is 4 q q^T. Its largest row is a multiple of q that is never close to zero.
    largest = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.take_along_dim(largest[..., None, None], -2)[..., 0, :]
    unit = row / torch.linalg.vector_norm(row, dim=-1, keepdim=True)
    return torch.where(unit[..., 3:] < 0, -unit, unit)


def from_quaternion(quaternion: Tensor) -> Tensor:
    """The rotation matrix [..., 3, 3] of a quaternion [..., 4] of any non-zero length."""
    cross = skew(quaternion[..., :3])
    scale = 2 / quaternion.square().sum(-1)[..., None, None]
    return identity_like(cross) + scale * (quaternion[..., 3:, None] * cross + cross @ cross)


def rotation_vector(rotation: Tensor) -> Tensor:
    """Axis times angle [..., 3], with the angle in [0, pi]."""
    vector, cosine = to_quaternion(rotation).split([3, 1], -1)
    sine_squared = vector.square().sum(-1, keepdim=True)
    small = sine_squared < SMALL_ANGLE_SQUARED / 4
    sine = sine_squared.masked_fill(small, 1.0).sqrt()
    series = 1 + sine_squared * (1 / 6 + sine_squared * (3 / 40))
    return 2 * torch.where(small, series, torch.atan2(sine, cosine) / sine) * vector


def nearest_rotation(matrix: Tensor) -> Tensor:
    """The rotation nearest to each matrix [..., 3, 3] in the Frobenius norm; NaN if not finite."""
    finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    matrix = torch.where(finite, matrix, identity_like(matrix))
    left, _, right = torch.linalg.svd(matrix.detach())
    left[..., 2] *= torch.linalg.det(left @ right).sign()[..., None]
    rotation: Tensor = left @ right
    if matrix.requires_grad:
        # The SVD has no gradient at equal singular values, which is exactly where rotations are.
        # A Newton step on "R^T M is symmetric" is zero in value and has the right derivative.
        stretch = rotation.mT @ matrix
        trace = stretch.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
        curvature = (trace * identity_like(stretch) - stretch).detach()
        axial = (stretch - stretch.detach()).flatten(-2) @ _SKEW.like(stretch).T
        step = torch.linalg.pinv(curvature) @ axial[..., None]
        rotation = rotation + rotation @ skew(step[..., 0])
    return rotation.masked_fill(~finite, torch.nan)
