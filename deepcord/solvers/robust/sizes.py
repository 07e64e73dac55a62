"""What errors of a telling size would cost, whatever the other measurements show."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.kinds import POSE
from deepcord.costs.kinds.base import turning_axes
from deepcord.groups import Group

# The longest steps, up to this share, may be jumps between robots or frames.
_JUMPS = 0.1
# In radians. A smaller turn, like a shift of under half a stride, is a slip and no blunder.
_SLIP_TURN = 1 / 3
# Further than any map reaches.
_FAR = 1e50
# An edge that costs less than this for each degree of freedom is within its stated deviations.
_WITHIN_STATED = 5.0
# An error of half the way across so many poses is gross.
_GROSS_STRIDES = 10


class ErrorSizes(NamedTuple):
    """[m] costs.

    Attributes:
        harmless: no sign of an outlier, however much better the other edges fit. A file's rounded
            digits explain some, and so do an edge's own stated deviations. Those are often a guess,
            so they excuse no more than a slip.
        slip: of half a stride, or of a third of a radian.
        gross: of five strides, or of a third of a radian. None within the stated deviations is.
    """

    harmless: Tensor
    slip: Tensor
    gross: Tensor

    @classmethod
    def of(cls, path: Tensor, factors: Factors, priors: Tensor | None = None) -> "ErrorSizes":
        """Strides are those between the poses of the `path`. `priors` is a mask."""
        slip, stated = _slip_costs(path, factors, priors), _WITHIN_STATED * factors.group.dof
        extent = (path - path[:1]).abs().nan_to_num(0.0).max().clamp(min=1.0)
        rounding = factors.weights.amin(dim=1) * (1e-6 * extent) ** 2
        sparse = path[:: min(_GROSS_STRIDES, max(len(path) - 1, 1))]
        gross = _slip_costs(sparse, factors, priors).clamp(min=stated)
        return cls(rounding.maximum(slip.clamp(max=stated)), slip, gross)

    def select(self, edges: Tensor) -> "ErrorSizes":
        return ErrorSizes(*(costs[edges] for costs in self))


def _slip_costs(poses: Tensor, factors: Factors, priors: Tensor | None) -> Tensor:
    weights, group = factors.weights, factors.group
    half_stride = stride_of(group, poses) / 2
    # A robot that has not moved has no stride, which leaves the turn as the only measure.
    shift, half_stride = half_stride.nan_to_num(posinf=_FAR), half_stride.nan_to_num(posinf=0.0)
    if factors.information is None or turning_axes(group).all():
        # A chordal weight of 1 on a rotation is an information of 2.
        return torch.minimum(weights[:, -1] * shift**2, 2 * weights[:, 0] * _SLIP_TURN**2)
    # The weights follow the softest direction, in which an error costs next to nothing.
    diagonals, turning = factors.information.diagonal(dim1=1, dim2=2), turning_axes(group)
    of_poses = torch.minimum(
        diagonals[:, ~turning].mean(1) * shift**2,
        diagonals[:, turning].mean(1) * _SLIP_TURN**2,
    )
    # Seen from afar, a small turn moves a point by many strides. The masked `priors` see nothing.
    reach = group.positions(factors.measurements).norm(dim=1)
    reach = reach if priors is None else reach.masked_fill(priors, 0.0)
    of_points = weights[:, -1] * (_SLIP_TURN * reach).clamp(min=half_stride) ** 2
    return of_poses.where(factors.of_kind(POSE), of_points)


def stride_of(group: Group, poses: Tensor) -> Tensor:
    """The median step by distance driven, so that standing still counts for nothing."""
    strides = group.positions(poses).diff(dim=0).norm(dim=1).nan_to_num(0.0, 0.0).sort().values
    strides = strides[strides > 0]
    strides = strides[: len(strides) - int(_JUMPS * len(strides))]
    if not len(strides):
        return poses.new_tensor(torch.inf)
    driven = strides.cumsum(0)
    return strides[torch.searchsorted(driven, driven[-1] / 2)]
