"""SL(4): homographies of space, as 4x4 matrices of determinant one.

Twists use GTSAM 4.3's orthonormal basis; the packed form is the 16 entries, row by row.
"""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from deepcord.groups import matrix_functions
from deepcord.groups.affine import affine
from deepcord.groups.base import Group, require_positive
from deepcord.groups.constant import Constant
from deepcord.groups.kernels import sl4 as kernels
from deepcord.groups.rotations import nearest_rotation
from deepcord.groups.se3 import SE3


def _generators() -> Tensor:
    """Six antisymmetric, six symmetric and three diagonal matrices, each of unit norm."""
    generators = torch.zeros(15, 4, 4, dtype=torch.float64)
    for k, (i, j) in enumerate(combinations(range(4), 2)):
        generators[k, i, j] = generators[6 + k, i, j] = generators[6 + k, j, i] = 1
        generators[k, j, i] = -1
    for k in range(1, 4):
        generators[11 + k].diagonal()[:k] = 1
        generators[11 + k, k, k] = -k
    return generators / generators.norm(dim=(1, 2), keepdim=True)


class _Logarithm(torch.autograd.Function):
    """The logarithm, differentiated through d log X = Jr^-1 vee(X^-1 dX), not its iterations."""

    @staticmethod
    def forward(ctx: Any, element: Tensor) -> Tensor:
        twist = SL4.vee(matrix_functions.log(element))
        ctx.save_for_backward(element, twist)
        return twist

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        element, twist = ctx.saved_tensors
        # A matrix with no logarithm gets a zero gradient, so that callers can mask it out.
        missing = twist.isnan().any(-1, keepdim=True)
        jacobian = SL4.inverse_right_jacobian(twist.masked_fill(missing, 0.0))
        pulled = SL4.hat((gradient[..., None, :] @ jacobian)[..., 0, :])
        return matrix_functions.solve(element.mT, pulled).masked_fill(missing[..., None], 0.0)


@torch.no_grad()
def _sign_with_logarithm(matrix: Tensor) -> Tensor:
    """+1 or -1, [..., 1, 1]: the sign that has a logarithm, or a positive trace if both do."""
    kept, flipped = matrix_functions.log(torch.stack([matrix, -matrix]))[..., :1, :1].isfinite()
    trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return 1 - 2 * (flipped & (~kept | (trace < 0))).to(matrix.dtype)


class _SL4(Group):
    name = "SL4"
    dof = 15
    size = 4
    space_dim = 3
    packed_size = 16
    _kernels = kernels

    def __init__(self, generators: Tensor) -> None:
        super().__init__(generators)
        off_diagonal = 1 - torch.eye(4, dtype=torch.float64)
        self._signs = Constant(generators.sign().where(off_diagonal > 0, generators).flatten(1))
        self._scales = Constant(2 ** (-0.5 * off_diagonal))

    def hat(self, twist: Tensor) -> Tensor:
        # A translation is two equal coordinates that must cancel in the last row. A fused
        # multiply-add would leave their rounding there, and exp multiplies it by the translation.
        sums = (twist @ self._signs.like(twist)).unflatten(-1, (4, 4))
        return sums * self._scales.like(twist)

    def exp(self, twist: Tensor) -> Tensor:
        return matrix_functions.exp(self.hat(twist))

    def log_or_nan(self, element: Tensor) -> Tensor:
        twist: Tensor = _Logarithm.apply(element)
        return twist

    def error_twist(self, element: Tensor) -> Tensor:
        # H and -H are one homography, and no choice of signs for the poses suits every loop.
        trace = element.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
        preferred = torch.where(trace < 0, -element, element)
        twist = self.log_or_nan(preferred)
        missing = twist.isnan().any(-1)
        if missing.any():
            twist = twist.clone()
            twist[missing] = self.log_or_nan(-preferred[missing])
        return twist

    def inverse(self, element: Tensor) -> Tensor:
        return matrix_functions.inverse(element)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        return matrix_functions.solve(first, second)

    def adjoint(self, element: Tensor) -> Tensor:
        # X G X^-1, flattened, is the Kronecker product of X and X^-T applied to G.
        product = element[..., :, None, :, None] * self.inverse(element).mT[..., None, :, None, :]
        basis = self._basis.like(element)
        return ((product.reshape(*element.shape[:-2], 16, 16) @ basis.T).mT @ basis.T).mT

    def normalize(self, matrix: Tensor) -> Tensor:
        determinant = torch.linalg.det(matrix)
        require_positive(determinant.detach(), self)
        scaled: Tensor = matrix / determinant[..., None, None] ** 0.25
        return scaled * _sign_with_logarithm(scaled)

    def renormalize(self, element: Tensor) -> Tensor:
        scaled: Tensor = element / torch.linalg.det(element).abs()[..., None, None] ** 0.25
        return scaled

    def pack(self, element: Tensor) -> Tensor:
        return element.flatten(-2)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.unflatten(-1, (4, 4))

    def twist(self, rotation: Tensor, translation: Tensor) -> Tensor:
        return self.vee(SE3.hat(SE3.twist(rotation, translation)))

    def from_rigid(self, rigid: Tensor) -> Tensor:
        return rigid

    def to_rigid(self, element: Tensor) -> Tensor:
        position = self.positions(element)
        # The derivative of the homography at the origin, which no shift of the world changes.
        local = element[..., :3, :3] - position[..., None] * element[..., 3:, :3]
        return affine(nearest_rotation(local / element[..., 3:, 3:]), position)

    def distortion(self, twist: Tensor) -> Tensor:
        matrix = self.hat(twist)
        return torch.cat([matrix[..., :3].flatten(-2), matrix[..., 3, 3:]], -1).norm(dim=-1)


SL4: Group = _SL4(_generators())
