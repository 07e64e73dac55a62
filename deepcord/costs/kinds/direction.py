"""How a pose sees a direction that is known in another frame, such as gravity in the world's."""

import torch
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.costs.kinds.base import Kind, facing
from deepcord.groups import SE3, Group
from deepcord.groups.affine import affine
from deepcord.groups.kernels import Array, mat3


class Direction(Kind):
    """R^T n - z, for the unit vector n in the first node's frame. A file has n, and then z."""

    name = "direction"
    reads_rotation = True

    def fits(self, group: Group) -> bool:
        return group is SE3

    def rows(self, group: Group) -> int:
        return 3

    def elements(self, group: Group, values: Tensor) -> Tensor:
        known, seen = values.split(3, 1)
        return affine(facing(known), seen / seen.norm(dim=1, keepdim=True))

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return torch.cat([measurements[:, :3, 0], measurements[:, :3, 3]], 1)

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        seen = measurements[:, :3, 3] + self.residuals(group, relatives, measurements)
        return affine(measurements[:, :3, :3], seen)

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return (measurements[:, None, :3, 0] @ relatives[:, :3, :3])[:, 0] - measurements[:, :3, 3]

    def fill(
        self, group: Group, relatives: Array, measurements: Array, errors: Array, slopes: Array
    ) -> None:
        _fill(relatives, measurements, errors, slopes)


@kernel
def _fill(relatives: Array, measurements: Array, errors: Array, slopes: Array) -> None:
    for e in range(len(errors)):
        frame, measured = mat3.load(measurements, e)
        seen = mat3.apply(mat3.transpose(mat3.load(relatives, e)[0]), mat3.transpose(frame)[0])
        errors[e, 0], errors[e, 1], errors[e, 2] = mat3.minus(seen, measured)
        if len(slopes):
            mat3.add_block(slopes, e, 0, 0, 1.0, mat3.skew(seen))
