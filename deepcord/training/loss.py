"""Self-supervised losses over an unrolled solve."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import Partition, Problem
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.solvers.central import Central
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
        batch, views = trace.batch, trace.batch.views
        intra_edges = views.sum_over_edges((~views.edge_inter).to(trace.costs))
        costs = trace.costs / intra_edges.clamp(min=1)
        decay = torch.exp(-self.decay_rate / (trace.time[:-1] + self.decay_offset))
        excess = (trace.damping[1:] - trace.damping[:-1] * decay).relu()
        terms = {
            "cost": costs[1:],
            "monotonicity": self.monotonicity * costs.diff(dim=0).relu(),
            "damping": self.damping * (excess if trace.first_round else excess[1:]),
        }
        count = batch.sum_by_team(torch.ones_like(costs[1:]).sum(0))
        return {name: batch.sum_by_team(term.sum(0)) / count for name, term in terms.items()}


@dataclass(frozen=True)
class ScaleFreeLoss:
    """The mean over rounds of log10(gap_k + floor), with round k weighted by k^emphasis.

    The gap is the share of the start's excess over the optimum that is left. So every problem
    counts alike, whatever its weights, and late progress counts as much as early progress. The
    optimum comes from a few central iterations, and never reaches the policy.

    An easy problem has many decades to gain and a hard one few, so the logarithm favours the easy.
    With a positive `power` p, (x^p - 1) / (p ln 10) takes its place, which favours the hard.
    """

    floor: float = 1e-9
    emphasis: float = 1.0
    power: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.floor < 1 and self.emphasis >= 0 and self.power >= 0):
            raise InputError("the loss needs a floor between 0 and 1, and no negative setting.")

    def __call__(self, trace: Trace) -> dict[str, Tensor]:
        costs = trace.batch.sum_by_team(trace.costs)[1:]
        first, best = costs.new_tensor([_first_and_best(problem) for problem in trace.problems]).T
        # Where the rollout found a better minimum, there is nothing to learn but to stay in it.
        gaps = ((costs - best) / (first - best).clamp(min=1e-300)).clamp(min=0)
        rounds = trace.first_round + torch.arange(1, len(costs) + 1).to(costs)
        weights = rounds**self.emphasis
        logs = (gaps + self.floor).log()
        scores = (self.power * logs).expm1() / self.power if self.power else logs
        return {"log_gap": weights @ scores / (weights.sum() * math.log(10))}


def _first_and_best(problem: Problem) -> tuple[float, float]:
    alone = Problem(problem.graph, Partition.contiguous(problem.graph.node_count, 1), problem.start)
    costs = run(Central(tolerance=1e-12), alone, Links(), rounds=60).costs
    return float(costs[0]), float(costs[-1])
