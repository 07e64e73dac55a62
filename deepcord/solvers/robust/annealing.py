"""One robot's schedule of graduated non-convexity, from least squares to a truncated quadratic."""

import math
from enum import IntEnum

import torch
from torch import Tensor

from deepcord.solvers.robust.threshold import ALARM, STATED, Scales

# The weights change once an answer has moved the cost less than this, or after so many answers.
_STEADY_COST, _MOST_WAITS, _MOST_FIRST_WAITS = 0.05, 4, 25
# An edge may stand out while the map still settles, so the first change waits for a steadier cost.
_SETTLED_COST = 5e-3
# A stage ends once no weight changes by more than this factor, or after so many changes.
_STEADY_WEIGHT, _MOST_CHANGES = 1.3, 12
_NARROWING, _TIGHT_RATIO = 5.0, 6.0
_MOST_FLIPS = 4
# Weights are multiples of this, which the codec makes short.
_STEP = 2**-30


class Stage(IntEnum):
    WATCHING = 0
    TIGHT = 1
    WIDE = 2
    SHARP = 3


class Annealing:
    """An edge's weight falls with its cost, and is in the end 1 up to a threshold and 0 beyond.

    WATCHING is plain least squares, and a clean graph never leaves it. TIGHT follows if the whole
    map is strained, or still moves with edges in doubt. It narrows Cauchy's loss from the worst
    cost to a few typical ones, which frees the map from the outliers that it has given way to. WIDE
    draws an edge back in if meeting it would raise the team's cost by less than the threshold,
    however far off it starts. That is the test that a long loop needs, and that its residual cannot
    give.

    Attributes:
        beyond: [E] the edges that were last found above the threshold.
    """

    def __init__(self, scales: Scales, owned: Tensor) -> None:
        """The edges that the `scales` do not believe begin with no weight."""
        self._scales, self._owned, self._dof = scales, owned, scales.dof
        self._certain, self._believed, self._floor = scales.certain, scales.believed, scales.floor
        self._stage, self._changes = Stage.WATCHING, 0
        self._width = self._threshold = self._ceiling = torch.full_like(self._floor, math.inf)
        self._drift = self._threshold
        self._cost, self._waits, self._alarmed = math.inf, 0, True
        self._flips = torch.zeros(len(owned), dtype=torch.int64)
        self.beyond, self._trust = ~scales.believed, scales.believed.double()

    @property
    def decided(self) -> bool:
        """Whether every weight is 0 or 1 from now on."""
        if self._stage is Stage.SHARP:
            return self._changes > 0
        return self._stage is Stage.WATCHING and not self._alarmed

    def review(self, costs: Tensor, trust: Tensor, judged: Tensor, at_rest: bool) -> Tensor | None:
        """[E] the weights that follow `trust`, or None while the map still moves too much.

        `costs` are unweighted. Only `judged` edges are this robot's to decide on. `at_rest` says
        that the map is known to be at its minimum, which spares the wait for steady costs.
        """
        self._flips += (trust != self._trust) & self._owned & (self._stage is Stage.SHARP)
        costs, self._trust = costs.nan_to_num(torch.inf, torch.inf), trust.clone()
        cost, watching = float((costs * trust).nansum()), self._stage is Stage.WATCHING
        calm = watching and bool(self._believed.all())
        if calm and not self.raises_alarm(costs, judged):
            self._cost, self._waits = cost, 0
            return trust
        steady = abs(cost - self._cost) <= (_SETTLED_COST if calm else _STEADY_COST) * cost
        self._cost, self._waits = cost, self._waits + 1
        if not (
            steady or at_rest or self._waits >= (_MOST_FIRST_WAITS if watching else _MOST_WAITS)
        ):
            return None
        self._waits = 0
        if watching and not calm and not self.raises_alarm(costs, judged):
            self._believed = self._believed | judged | ~self._owned
            self.beyond = ~self._believed
            return self._believed.to(trust)
        if watching:
            self._begin(costs, settled=calm or at_rest)
        return self._proposal(costs, trust)

    def raises_alarm(self, costs: Tensor, judged: Tensor) -> bool:
        """Whether least squares will not do for the `judged` edges, at these [E] costs."""
        beyond = judged & ~self._certain & (costs > self._floor)
        if beyond.any():
            beyond &= (costs > ALARM * self._scales.of(costs).threshold) | costs.isinf()
        prices = self._scales.prices(costs)[judged & ~self._certain]
        self._alarmed = bool(beyond.any() or (prices > ALARM * STATED * self._dof).any())
        return self._alarmed

    def _begin(self, costs: Tensor, settled: bool) -> None:
        """Only the costs of a `settled` map show how large an error is, and whether it strains."""
        self._stage = Stage.TIGHT
        if settled:
            self._drift = self._scales.drift(costs)
            strained = (self._scales.of(costs).typical[~self._certain] > self._dof).any()
            self._stage = Stage.TIGHT if strained else Stage.WIDE

    def _proposal(self, costs: Tensor, trust: Tensor) -> Tensor:
        if self._stage is Stage.SHARP:
            # An edge right at the threshold could otherwise keep the team busy for ever.
            self.beyond = self._exceeds(costs).where(self._flips < _MOST_FLIPS, self.beyond)
            self._changes += 1
            return (~self.beyond).to(costs)
        typical, worst, threshold = self._scales.of(costs)
        # Outliers that pull on the map raise all costs, which must not make room for more of them.
        self._threshold = self._threshold.minimum(threshold)
        self.beyond, narrowing = self._exceeds(costs), False
        if self._stage is Stage.TIGHT:
            self._width = self._width.minimum(_TIGHT_RATIO * typical)
            self._ceiling = self._ceiling.minimum(worst) / _NARROWING
            spared = self._believed & (self._ceiling > self._width)
            widths = self._ceiling.where(spared, self._width).maximum(self._floor)
            weights, narrowing = 1 / (1 + costs / widths), bool((spared & ~self._certain).any())
        else:
            weights = _testing_weights(self._threshold.maximum(self._floor) / costs)
        drawing = _testing_weights(self._drift.maximum(self._floor) / costs)
        weights = weights.minimum(drawing).where(self.beyond, weights)
        weights = weights.nan_to_num(0.0).masked_fill(self._certain, 1.0)
        weights = weights.div(_STEP).round().mul(_STEP)
        self._cost = float((costs * weights).nansum())
        if not narrowing:
            self._advance(weights, trust)
        return weights

    def _exceeds(self, costs: Tensor) -> Tensor:
        """An error with no logarithm is beyond any threshold, even one that is not yet known."""
        return ((costs > self._floor.maximum(self._threshold)) | costs.isinf()) & ~self._certain

    def _advance(self, weights: Tensor, before: Tensor) -> None:
        self._changes += 1
        moving = torch.maximum(weights, before) > _STEADY_WEIGHT * torch.minimum(weights, before)
        if self._changes >= _MOST_CHANGES or not (moving & self._owned).any():
            self._stage, self._changes = Stage(self._stage + 1), 0


def _testing_weights(shares: Tensor) -> Tensor:
    """The least weights that draw in every edge whose rise in cost is below the threshold.

    `shares` are the threshold over each cost. An edge that is k times as stiff as the rest of the
    map, and costs a when left out, raises the cost by a / (1 + k) and costs a / (1 + w k)^2 at the
    weight w. With these weights, no k lets it rest beyond the threshold unless that rise is.
    """
    return torch.where(shares >= 1, 1.0, shares / (2 + 2 * (1 - shares).sqrt()))
