"""Self-supervised losses over an unrolled solve."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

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
