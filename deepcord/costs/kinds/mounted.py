"""Positions and ranges between antennas, which sit on lever arms."""

import torch
from torch import Tensor

from deepcord.costs.kinds.base import Kind, Sight, shifts
from deepcord.costs.kinds.position import Position
from deepcord.costs.kinds.range import Range
from deepcord.groups import Group
from deepcord.groups.kernels import Array


class Mounted(Kind):
    """The residual of the kind `bare`, between points that are fixed in the nodes' own frames.

    `ends` are the nodes with an arm, of 0 and 1. A file's values are those of `bare`, and then the
    arms. The measurement has no use for a rotation, so row k of that block holds the arm of node k.
    """

    bare: Sight
    ends: tuple[int, ...]

    def elements(self, group: Group, values: Tensor) -> Tensor:
        d, count = group.space_dim, group.space_dim * len(self.ends)
        elements = self.bare.elements(group, values[:, :-count])
        elements[:, :-1, :-1] = 0
        elements[:, self.ends, :-1] = values[:, -count:].unflatten(1, (-1, d))
        return elements

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        arms = measurements[:, self.ends, :-1].flatten(1)
        return torch.cat([self.bare.values(group, measurements), arms], 1)

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        met = self.bare.exact(
            group, self._between_arms(group, relatives, measurements), measurements
        )
        return torch.cat([measurements[..., :-1], met[..., -1:]], 2)

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        relatives = self._between_arms(group, relatives, measurements)
        return self.bare.residuals(group, relatives, measurements)

    def fill(
        self, group: Group, relatives: Array, measurements: Array, errors: Array, slopes: Array
    ) -> None:
        measured = torch.from_numpy(measurements)
        moved = self._between_arms(group, torch.from_numpy(relatives), measured)
        self.bare.fill(group, moved.numpy(), measurements, errors, slopes)
        if len(slopes) and 1 in self.ends:
            slopes[:] = slopes @ group.adjoint(shifts(group, -measured[:, 1, :-1])).numpy()

    def _between_arms(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        if 0 in self.ends:
            relatives = shifts(group, -measurements[:, 0, :-1]) @ relatives
        return relatives @ shifts(group, measurements[:, 1, :-1]) if 1 in self.ends else relatives


class MountedPosition(Mounted, Position):
    """Of a point on the second node, as a GPS antenna is."""

    name = "mounted_position"
    bare, ends, reads_rotation = Position(), (1,), True


class MountedRange(Mounted, Range):
    """From a point on the first node."""

    name = "mounted_range"
    bare, has_heading = Range(), True
    ends: tuple[int, ...] = (0,)


class MountedRanges(MountedRange):
    """Between points on two poses."""

    name = "twice_mounted_range"
    ends, reads_rotation = (0, 1), True
