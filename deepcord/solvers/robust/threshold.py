"""Where the costs of true measurements end, judged from the costs themselves."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from deepcord.costs import Factors
from deepcord.solvers.robust.sizes import ErrorSizes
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
        sizes: by the robot's own path.
        halved: [E] the edges of whose loops the robot holds only half.

    Attributes:
        floor: [E] the harmless costs.
    """

    def __init__(
        self,
        factors: Factors,
        sizes: ErrorSizes,
        standing: Standing,
        believed: Tensor,
        halved: Tensor | None = None,
    ) -> None:
        self.dof, self.certain, self.believed = factors.group.dof, standing.certain, believed
        self.floor = sizes.harmless
        # A stiff edge does not slip. It makes the others do so.
        self._slips = sizes.slip.clamp(max=sizes.slip.median())
        # So many priors on poses come from a sensor, and show its scale like any other.
        presumed = standing.presumed & ~(standing.pins & (standing.pins.sum() >= _LEAST_SAMPLE))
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
        self._gross = sizes.gross.masked_fill(believed | ~factors.rigid, torch.inf)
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
