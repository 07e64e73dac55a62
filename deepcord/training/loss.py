"""Self-supervised losses over an unrolled solve."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.errors import InputError
from deepcord.training.episode import Trace


class Loss(Protocol):
    def __call__(self, trace: Trace) -> dict[str, Tensor]:
        """Named, weighted terms, each [teams]. Their sum is each problem's loss."""


@dataclass(frozen=True)
class PaperLoss:
    """The mean over robots and rounds of C_k + monotonicity B_k + damping D_k.

    C_k is a robot's cost divided by its number of intra-robot edges, or by 1 if it has none,
    B_k = max(0, C_k - C_(k-1)), and
    D_k = max(0, d_k - d_(k-1) exp(-decay_rate / (t_(k-1) + decay_offset))), with D_1 = 0.
    """

    monotonicity: float = 1.0
    damping: float = 5.0
    decay_rate: float = 0.5
    decay_offset: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int | float) or not 0 <= value < float("inf"):
                raise InputError(f"the loss's {name} must be a number from 0, not {value!r}.")
        if self.decay_offset == 0:
            raise InputError("the loss's decay_offset must be above 0.")

    def __call__(self, trace: Trace) -> dict[str, Tensor]:
        """A regulariser whose weight is 0 is left out."""
        batch, views = trace.batch, trace.batch.views
        intra_edges = views.sum_over_edges((~views.edge_inter).to(trace.costs))
        costs = trace.costs / intra_edges.clamp(min=1)
        terms = {"cost": costs[1:]}
        if self.monotonicity:
            terms["monotonicity"] = self.monotonicity * costs.diff(dim=0).relu()
        if self.damping:
            terms["damping"] = self.damping * self.excess_damping(trace)
        count = batch.sum_by_team(torch.ones_like(costs[1:]).sum(0))
        return {name: batch.sum_by_team(term.sum(0)) / count for name, term in terms.items()}

    def excess_damping(self, trace: Trace) -> Tensor:
        """[K, R] D_k."""
        decay = torch.exp(-self.decay_rate / (trace.time[:-1] + self.decay_offset))
        excess = (trace.damping[1:] - trace.damping[:-1] * decay).relu()
        return excess if trace.first_round else pad(excess[1:], (0, 0, 1, 0))


@dataclass(frozen=True)
class ScaleFreeLoss:
    """The mean over rounds of log10(gap_k + floor), with round k weighted by k^emphasis.

    The gap is the share of the start's excess over the optimum that is left. So every problem
    counts alike, whatever its weights, and late progress counts as much as early progress. The
    optimum comes from a few central iterations, and never reaches the policy.

    An easy problem has many decades to gain and a hard one few, so the logarithm favours the easy.
    With a `power` p > 0, (x^p - 1) / (p ln 10) takes its place below 1, which favours the hard.

    The other settings add the regularisers of `PaperLoss`. Their rounds are weighted likewise,
    which spares a warm-up that raises d on purpose. A rise is that of the round's own term, and
    not of a robot's cost, so that one weight suits graphs of any scale.
    """

    floor: float = 1e-9
    emphasis: float = 1.0
    power: float = 0.0
    monotonicity: float = 0.0
    damping: float = 0.0
    decay_rate: float = PaperLoss.decay_rate
    decay_offset: float = PaperLoss.decay_offset

    def __post_init__(self) -> None:
        if not (0 < self.floor < 1 and self.emphasis >= 0 and self.power >= 0):
            raise InputError("the loss needs a floor between 0 and 1, and no negative setting.")
        self._regularizers()

    def __call__(self, trace: Trace) -> dict[str, Tensor]:
        costs, (first, best) = trace.team_costs, trace.ends
        # Where the rollout found a better minimum, there is nothing to learn but to stay in it.
        gaps = ((costs - best) / (first - best).clamp(min=1e-300)).clamp(min=0)
        rounds = trace.first_round + torch.arange(1.0, len(costs), device=costs.device)
        weights = rounds.to(costs) ** self.emphasis
        scores = (gaps + self.floor).log()
        if self.power:
            scores = (self.power * scores.clamp(max=0)).expm1() / self.power + scores.relu()
        scores = scores / math.log(10)
        terms = {"log_gap": scores[1:]}
        if self.monotonicity:
            terms["monotonicity"] = self.monotonicity * scores.diff(dim=0).relu()
        if self.damping:
            excess, by_team = self._regularizers().excess_damping(trace), trace.batch.sum_by_team
            terms["damping"] = self.damping * by_team(excess) / by_team(torch.ones_like(excess))
        return {name: weights @ term / weights.sum() for name, term in terms.items()}

    def _regularizers(self) -> PaperLoss:
        return PaperLoss(self.monotonicity, self.damping, self.decay_rate, self.decay_offset)
