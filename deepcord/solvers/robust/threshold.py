"""Where the costs of true loop closures end, judged from the costs themselves."""

import torch
from torch import Tensor

from deepcord.costs import Factors

_SPREADS = 2.0
_LEAST_RATIO, _MOST_RATIO = 25.0, 1000.0
_SMALL_SAMPLE = 20
# The chordal cost of a third of a radian, at unit weight.
_MOST_TURN = 0.2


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


def harmless_costs(poses: Tensor, factors: Factors) -> Tensor:
    """[m] costs that are no sign of an outlier, however much better the other edges fit.

    A file's rounded digits explain some, and so do an edge's own stated deviations. Those are often
    a guess, so they excuse no more than half a stride between `poses`, or a third of a radian.
    """
    weights, group = factors.weights, factors.group
    extent = (poses - poses[:1]).abs().nan_to_num(0.0).max().clamp(min=1.0)
    strides = group.positions(poses).diff(dim=0).norm(dim=1).nan_to_num(0.0, 0.0)
    stride = strides.median() if len(strides) else 0.0
    believable = torch.minimum(weights[:, -1] * (stride / 2) ** 2, weights[:, 0] * _MOST_TURN)
    return (
        weights.amin(dim=1).mul((1e-6 * extent) ** 2).maximum(believable.clamp(max=2 * group.dof))
    )
