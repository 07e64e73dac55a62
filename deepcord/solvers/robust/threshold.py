"""Where the costs of true measurements end, judged from the costs themselves."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.kinds import POSE
from deepcord.costs.kinds.base import turning_axes
from deepcord.groups import Group
from deepcord.solvers.robust.standing import Standing

_SPREADS = 2.0
_LEAST_RATIO, _MOST_RATIO = 25.0, 1000.0
_SMALL_SAMPLE = 20
# The most that a true edge costs for each degree of freedom, if its stated deviations are right.
STATED = 10.0
# True edges have heavy tails, so it takes this many thresholds to cast doubt on a whole map.
ALARM = 2.0
# A kind of factor with fewer edges takes its scale from all kinds together.
_LEAST_SAMPLE = 5
# An edge pulls with at most the root of its threshold, so over three can break a presumed one.
_PRESUMPTION = 9.0
# One that its source doubts only wins a tie.
_DOUBTED_PRESUMPTION = 2.0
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
# The share of true closures that drift alone may take past the threshold.
_FALSE_ALARMS = 1e-4


def fence(costs: Tensor, dof: int) -> float:
    """Tukey's fence on the logarithms of [k] costs, of which most are those of true edges.

    Files' weights are often wrong by a large factor, and by a different one from edge to edge. The
    fence moves with the first, widens with the second, and widens when there are few costs.
    """
    finite = costs[costs.isfinite()].numpy()
    if not len(finite):
        return torch.inf
    low, median, high = np.quantile(finite.clip(1e-100, 1e100), [0.25, 0.5, 0.75]).tolist()
    ratio = min(max(high / median * min(high / low, 1e50) ** _SPREADS, _LEAST_RATIO), _MOST_RATIO)
    # The stated deviations count for as much as the costs bear them out.
    stated = STATED * dof * max(median / dof, 1.0) ** 2
    return min(median * ratio * (1 + _SMALL_SAMPLE / len(finite)), stated)


class Scale(NamedTuple):
    """[E] for each edge, the median and the largest price of its like, and where true ones end."""

    typical: Tensor
    worst: Tensor
    threshold: Tensor


class Scales:
    """Compares each of one robot's E `factors` with those of its own kind that are `believed`.

    An edge's price is its cost and its part of odometry's. Where loops are few, odometry takes up
    nearly all of their error.

    Args:
        path: the robot's own poses, in order.
        halved: [E] the edges of whose loops the robot holds only half.

    Attributes:
        floor: [E] the `harmless_costs`.
    """

    def __init__(
        self,
        factors: Factors,
        path: Tensor,
        standing: Standing,
        believed: Tensor,
        halved: Tensor | None = None,
    ) -> None:
        self.dof, self.certain, self.believed = factors.group.dof, standing.certain, believed
        self.floor = harmless_costs(path, factors, standing.priors)
        slips = slip_costs(path, factors, standing.priors)
        # A stiff edge does not slip. It makes the others do so.
        self._slips = slips.clamp(max=slips.median())
        pins = standing.presumed & standing.priors
        # So many priors on poses come from a sensor, and show its scale like any other.
        presumed = standing.presumed & ~(pins & (pins.sum() >= _LEAST_SAMPLE))
        self._presumed = presumed & believed
        marked = factors.marked_doubtful[self._presumed, None]
        self._presumption = torch.where(marked, _DOUBTED_PRESUMPTION, _PRESUMPTION)
        halved = torch.zeros_like(believed) if halved is None else halved
        self._shares = 1 - 0.5 * halved.double()
        self._odometry = (standing.chained | standing.joints) & believed
        ends = factors.edges[:, 1]
        # A landmark goes where its only sighting puts it, which says nothing of the noise.
        lone = (factors.edges.flatten().bincount()[ends] == 1) & ~(factors.rigid | halved)
        self._sample = believed & ~(standing.certain | presumed | lone)
        gross = gross_costs(path, factors, standing.priors)
        self._gross = gross.masked_fill(believed | ~factors.rigid, torch.inf)
        classes = 2 * factors.kind_indices + standing.priors
        known, counts = classes[self._sample].unique(return_counts=True)
        large = known[counts >= _LEAST_SAMPLE] if len(known) > 1 else known[:0]
        self._classes = [classes == each for each in large]

    def prices(self, costs: Tensor) -> Tensor:
        """[E] from the unweighted costs."""
        return costs + self._bending(costs)

    def of(self, costs: Tensor) -> Scale:
        """From the [E] unweighted costs."""
        bending, count = self._bending(costs), int(self._sample.sum())
        rows = self._row(costs[self._sample], bending).repeat(len(costs), 1)
        for members in self._classes:
            rows[members] = self._row(costs[self._sample & members], bending)
        if count < _LEAST_SAMPLE:
            # So few edges show no scale. That leaves the stated one, and the size of an error.
            least = self._slips.clamp(min=ALARM * STATED * self.dof)
            rows[:, 2] = rows[:, 2].maximum(least)
        if self._presumed.any():
            steps = self._row(costs[self._odometry], 0.0)
            rows[self._presumed] = self._presumption * rows[self._presumed].maximum(steps)
        return Scale(*rows.unbind(1))

    def drift(self, costs: Tensor) -> Tensor:
        """[E] the most that a closure in doubt may raise the cost, if its error is gross.

        Only drift explains a true one. That is a long sum, and so has no heavy tail.
        """
        noise = (self.of(costs).typical / chdtri(self.dof, 0.5)).clamp(min=1)
        exempt = (costs < self._gross) | (self._sample.sum() < _LEAST_SAMPLE)
        return (noise * chdtri(self.dof, _FALSE_ALARMS)).masked_fill(exempt, torch.inf)

    def _bending(self, costs: Tensor) -> float:
        loops = max(float(self._shares[self._sample].sum()), 1.0)
        return float((self._shares * costs)[self._odometry].nan_to_num(posinf=0.0).sum()) / loops

    def _row(self, costs: Tensor, bending: float) -> Tensor:
        own = costs[costs.isfinite()]
        prices = own + bending if len(own) else costs.new_full((1,), bending)
        # Odometry's part is the same in all prices, which hides how widely the edges differ.
        limit = max(fence(prices, self.dof), fence(own, self.dof) if len(own) else 0.0)
        return costs.new_tensor([prices.median(), prices.max(), limit])


def harmless_costs(poses: Tensor, factors: Factors, priors: Tensor | None = None) -> Tensor:
    """[m] costs that are no sign of an outlier, however much better the other edges fit.

    A file's rounded digits explain some, and so do an edge's own stated deviations. Those are often
    a guess, so they excuse no more than the `slip_costs`.
    """
    extent = (poses - poses[:1]).abs().nan_to_num(0.0).max().clamp(min=1.0)
    rounding = factors.weights.amin(dim=1) * (1e-6 * extent) ** 2
    return rounding.maximum(
        slip_costs(poses, factors, priors).clamp(max=_WITHIN_STATED * factors.group.dof)
    )


def gross_costs(poses: Tensor, factors: Factors, priors: Tensor) -> Tensor:
    """[m] the cost of an error of five strides between `poses`, or of a third of a radian.

    No error within the stated deviations is gross.
    """
    sparse = poses[:: min(_GROSS_STRIDES, max(len(poses) - 1, 1))]
    return slip_costs(sparse, factors, priors).clamp(min=_WITHIN_STATED * factors.group.dof)


def slip_costs(poses: Tensor, factors: Factors, priors: Tensor | None = None) -> Tensor:
    """[m] the cost of an error of half a stride between `poses`, or of a third of a radian."""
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
