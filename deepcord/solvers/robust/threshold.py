"""Where the costs of true loop closures end, judged from the costs themselves."""

import torch
from torch import Tensor

_SPREADS = 2.0
_LEAST_RATIO, _MOST_RATIO = 25.0, 1000.0
_SMALL_SAMPLE = 20


def fence(costs: Tensor) -> float:
    """Tukey's fence on the logarithms of [k] costs, of which most are those of true edges.

    Files' weights are often wrong by a large factor, and by a different one from edge to edge. The
    fence moves with the first, widens with the second, and widens when there are few costs.
    """
    costs = costs[costs.isfinite()]
    if not len(costs):
        return torch.inf
    low, median, high = costs.clamp(min=1e-100).quantile(costs.new_tensor([0.25, 0.5, 0.75]))
    ratio = (high / median * (high / low) ** _SPREADS).clamp(_LEAST_RATIO, _MOST_RATIO)
    return float(median * ratio) * (1 + _SMALL_SAMPLE / len(costs))


def rounding_costs(poses: Tensor, weights: Tensor) -> Tensor:
    """[m] costs so low that a file's rounded digits explain them, even in a noiseless graph."""
    extent = (poses - poses[:1]).abs().nan_to_num(0.0).max().clamp(min=1.0)
    return weights.amin(dim=1) * (1e-6 * extent) ** 2
