"""Where a pose sees a point, or another pose. As a prior, it is a GPS fix."""

from torch import Tensor

from deepcord.compiled import kernel
from deepcord.costs.kinds.base import Sight, SightKernel, shifts
from deepcord.groups import Group
from deepcord.groups.kernels import Array


class Position(Sight):
    """t - z, for the position t of the second node in the frame of the first."""

    name = "position"

    def rows(self, group: Group) -> int:
        return group.space_dim

    def elements(self, group: Group, values: Tensor) -> Tensor:
        return shifts(group, values)

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return measurements[:, :-1, -1]

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return shifts(group, relatives[:, :-1, -1])

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return relatives[:, :-1, -1] - measurements[:, :-1, -1]

    def kernel(self) -> SightKernel:
        return _fill


@kernel
def _fill(axis: int, relatives: Array, measurements: Array, errors: Array, slopes: Array) -> None:
    d = relatives.shape[1] - 1
    for e in range(len(errors)):
        for i in range(d):
            errors[e, i] = relatives[e, i, d] - measurements[e, i, d]
            for j in range(d if len(slopes) else 0):
                slopes[e, i, axis + j] = relatives[e, i, j]
