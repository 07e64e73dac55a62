"""One robot's schedule of graduated non-convexity, from least squares to a truncated quadratic."""

import math
from enum import IntEnum

import torch
from torch import Tensor

from deepcord.graph import Views
from deepcord.solvers.robust.threshold import fence

# The weights change once an answer has moved the cost less than this, or after so many answers.
_STEADY_COST, _MOST_WAITS, _MOST_FIRST_WAITS = 0.05, 4, 25
# A stage ends once no weight changes by more than this factor, or after so many changes.
_STEADY_WEIGHT, _MOST_CHANGES = 1.3, 12
_NARROWING, _TIGHT_RATIO = 5.0, 6.0
_MOST_FLIPS = 4


class Stage(IntEnum):
    TIGHT = 0
    WIDE = 1
    SHARP = 2


class Annealing:
    """An edge of cost r has Cauchy's weight 1 / (1 + r / c), and in the end 1 if r <= c, else 0.

    TIGHT lowers c from the worst cost to a few typical ones, which frees the map from outliers that
    passed the screening. WIDE raises c to the threshold, so that true edges return. Under Cauchy's
    loss an edge is drawn in if meeting it would cost the others less than about 4 c, however far
    off it starts. That is the test that a long loop needs, and that its residual cannot give.

    Attributes:
        beyond: [E] the edges that were last found above the threshold.
    """

    def __init__(self, views: Views, trusted: Tensor) -> None:
        """`views` trust the edges that passed the screening. `trusted` [E] keep their weight."""
        passed = views.edge_trust > 0
        self._trusted, self._owned = trusted, views.edge_owned
        self._shares = 1 - 0.5 * views.edge_inter.double()
        self._sample = passed & ~trusted
        self._stage, self._changes = Stage.TIGHT, 0
        self._ceiling: float | None = None
        self._width = self._threshold = self._cost = math.inf
        self._waits = 0
        self._flips = torch.zeros(len(trusted), dtype=torch.int64)
        self.beyond = ~passed

    @property
    def sharp(self) -> bool:
        """Whether every weight is 0 or 1 from now on."""
        return self._stage is Stage.SHARP

    def due(self, cost: float) -> bool:
        """Take in the weighted cost after an answer, and say whether to set the weights anew."""
        steady = abs(cost - self._cost) <= _STEADY_COST * cost
        self._cost, self._waits = cost, self._waits + 1
        most = _MOST_FIRST_WAITS if self._ceiling is None else _MOST_WAITS
        return steady or self._waits >= most

    def proposal(self, costs: Tensor, floor: Tensor, trust: Tensor) -> Tensor:
        """[E] the weights that follow `trust`, for unweighted `costs` with a rounding `floor`."""
        costs, self._waits = costs.nan_to_num(torch.inf, torch.inf), 0
        if self.sharp:
            beyond = self._exceeds(costs, floor)
            # An edge right at the threshold could otherwise keep the team busy for ever.
            self.beyond = beyond.where(self._flips < _MOST_FLIPS, self.beyond)
            return (~self.beyond).to(costs).masked_fill(self._trusted, 1.0)
        narrowing = False
        if self._stage is Stage.TIGHT:
            narrowing = self._rescale(costs)
        self.beyond = self._exceeds(costs, floor)
        widths = floor.clamp(min=self._width)
        if narrowing:
            widths = widths.masked_fill(self._sample, self._ceiling or 0.0)
        weights = (1 / (1 + costs / widths)).nan_to_num(0.0).masked_fill(self._trusted, 1.0)
        self._cost = float((costs * weights).nansum())
        if not narrowing:
            self._advance(weights, trust)
        return weights

    def record(self, before: Tensor, after: Tensor) -> None:
        """Note a change of the [E] weights that was carried out."""
        self._flips += (before != after) & self.sharp

    def _exceeds(self, costs: Tensor, floor: Tensor) -> Tensor:
        """An error with no logarithm is beyond any threshold, even one that is not yet known."""
        return (costs > floor.clamp(min=self._threshold)) | costs.isinf()

    def _rescale(self, costs: Tensor) -> bool:
        """Set c and the threshold, and say whether the believed edges are still spared that c."""
        prices = self._prices(costs)
        # Odometry's part is the same in all prices, which hides how widely the closures differ.
        limit = max(fence(prices), fence(costs[self._sample]) if self._sample.any() else 0.0)
        # Outliers that pull on the map raise all prices, which must not make room for more of them.
        self._width = min(self._width, _TIGHT_RATIO * float(prices.median()))
        self._threshold = min(self._threshold, limit)
        self._ceiling = min(self._ceiling or math.inf, float(prices.max())) / _NARROWING
        return self._ceiling > self._width

    def _prices(self, costs: Tensor) -> Tensor:
        """What each believed loop closure costs: its own residual, and its part of odometry's.

        Where loops are few, odometry takes up nearly all of their error.
        """
        own = costs[self._sample & costs.isfinite()]
        loops = float(self._shares[self._sample].sum())
        bending = float((self._shares * costs)[self._trusted].sum()) / max(loops, 1.0)
        return own + bending if len(own) else costs.new_full((1,), bending)

    def _advance(self, weights: Tensor, before: Tensor) -> None:
        self._changes += 1
        moving = torch.maximum(weights, before) > _STEADY_WEIGHT * torch.minimum(weights, before)
        if self._changes >= _MOST_CHANGES or not (moving & self._owned).any():
            self._stage, self._changes = Stage(self._stage + 1), 0
            self._width = self._threshold / 2
