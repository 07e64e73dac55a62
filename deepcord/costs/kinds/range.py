"""The distance from a pose to a point, or to another pose."""

import math

from torch import Tensor
from torch.nn.functional import pad

from deepcord.compiled import kernel
from deepcord.costs.kinds.base import Sight, SightKernel, shifts
from deepcord.groups import Group
from deepcord.groups.kernels import Array


class Range(Sight):
    """|t| - z. Where the two nodes coincide, it pulls in no direction."""

    name = "range"
    has_heading = False

    def rows(self, group: Group) -> int:
        return 1

    def elements(self, group: Group, values: Tensor) -> Tensor:
        return shifts(group, pad(values, (0, group.space_dim - 1)))

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return measurements[:, :1, -1]

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return self.elements(group, relatives[:, :-1, -1].norm(dim=1, keepdim=True))

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        distances: Tensor = relatives[:, :-1, -1].norm(dim=1, keepdim=True)
        return distances - measurements[:, :1, -1]

    def kernel(self) -> SightKernel:
        return _fill


@kernel
def _fill(axis: int, relatives: Array, measurements: Array, errors: Array, slopes: Array) -> None:
    d = relatives.shape[1] - 1
    for e in range(len(errors)):
        square = 0.0
        for i in range(d):
            square += relatives[e, i, d] * relatives[e, i, d]
        distance = math.sqrt(square)
        errors[e, 0] = distance - measurements[e, 0, d]
        for i in range(d if len(slopes) and distance > 0 else 0):
            for j in range(d):
                slopes[e, 0, axis + j] += relatives[e, i, d] / distance * relatives[e, i, j]
