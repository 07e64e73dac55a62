"""One robot's schedule of graduated non-convexity for the truncated quadratic min(r, c)."""

import math

import torch
from torch import Tensor

from deepcord.solvers.robust.threshold import fence

_LEAST_MU, _DOUBTED_MU, _LAST_MU, _GROWTH = 1e-4, 0.03, 4.0, 2.5
# The weights change once the cost has moved less than this between answers, or after so many.
_STEADY, _MOST_WAITS, _MOST_FIRST_WAITS = 0.03, 4, 25
_MOST_FLIPS = 4
_FEW_LOOPS = 8


class Annealing:
    """An edge of cost r has the weight sqrt(c mu (mu + 1) / r) - mu, clipped to [0, 1].

    As mu grows, that turns from a convex loss into a step at c, where it ends. Edges that failed
    the screening begin further along, so that only those close to fitting can pull on the map.
    """

    def __init__(self, trusted: Tensor, passed: Tensor) -> None:
        """Masks [E] of the edges that keep their weight, and of those that passed the screening."""
        self._trusted, self._passed, self._fitting = trusted, passed, passed
        self._mu: float | None = None
        self._cost, self._waits = math.inf, 0
        self._flips = torch.zeros(len(trusted), dtype=torch.int64)

    @property
    def sharp(self) -> bool:
        """Whether every weight is 0 or 1 from now on."""
        return self._mu is not None and self._mu > _LAST_MU

    def due(self, cost: float) -> bool:
        """Take in the weighted cost after an answer, and say whether to set the weights anew."""
        steady = abs(cost - self._cost) <= _STEADY * cost
        self._cost, self._waits = cost, self._waits + 1
        return steady or self._waits >= (_MOST_FIRST_WAITS if self._mu is None else _MOST_WAITS)

    def proposal(self, costs: Tensor, floor: Tensor, trust: Tensor) -> Tensor:
        """[E] the weights that follow `trust`, for unweighted `costs` with this rounding `floor`."""
        sample = self._fitting & ~self._trusted
        if sample.sum() < _FEW_LOOPS:
            sample = self._fitting
        ratios = (costs / floor.clamp(min=fence(costs[sample]))).nan_to_num(torch.inf)
        if self._mu is None:
            worst = float(ratios.masked_fill(self._trusted | ~self._passed, 0.0).max())
            self._mu = min(max(1 / max(2 * worst - 1, 1.0), _LEAST_MU), _DOUBTED_MU)
        else:
            self._mu = min(self._mu * _GROWTH, 2 * _LAST_MU)
        self._waits = 0
        if self.sharp:
            # An edge right at the threshold could otherwise keep the team busy for ever.
            weights = (ratios <= 1).to(costs).where(self._flips < _MOST_FLIPS, trust)
        else:
            mu = torch.full_like(costs, self._mu)
            mu = mu.where(self._passed, mu.clamp(min=_DOUBTED_MU))
            weights = ((mu * (mu + 1) / ratios).sqrt() - mu).clamp(0, 1)
            self._fitting = (ratios <= 1) | (self._passed & (weights > 0))
        return weights.masked_fill(self._trusted, 1.0)

    def record(self, before: Tensor, after: Tensor) -> None:
        """Note a change of the [E] weights that was carried out."""
        self._flips += (before != after) & self.sharp
