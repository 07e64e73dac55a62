"""The two kinds of factor whose cost can differ from that of their namesakes in GTSAM."""

import torch
from torch import Tensor

from deepcord.costs.kinds import BEARING, KINDS, POSE
from deepcord.graph import FactorGraph
from deepcord.groups import SE3, SL4

# Inverting a covariance leaves errors of about this share of an entry.
_ROUNDING = 1e-9


def differences(graph: FactorGraph) -> list[str]:
    """A warning for each kind of factor that GTSAM's factor of the same name scores otherwise."""
    factors = graph.factors
    assert factors.information is not None
    if graph.group is SL4:
        differing = (factors.kind_indices == KINDS.index(POSE)) & torch.from_numpy(graph.priors)
        reason = "are SL(4) priors, whose error is Z^-1 X here and X^-1 Z in GTSAM"
    elif graph.group is SE3:
        # GTSAM's axes jump as the estimate moves. A solver need not settle on such a cost.
        differing = factors.of_kind(BEARING) & _axes_matter(factors.information)
        reason = (
            "are 3D bearings whose noise depends on the axes of their two angles, which lie at "
            "the measured direction here and at the estimate in GTSAM"
        )
    else:
        return []
    count = int(differing.sum())
    return [f"{count} factors {reason}. So the two costs can differ."] if count else []


def _axes_matter(information: Tensor) -> Tensor:
    """[m] whether a quarter turn of a 3D bearing's two axes changes its [m, k, k] information."""
    turn = torch.eye(information.shape[-1]).to(information)
    turn[:2, :2] = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
    scales = information.diagonal(dim1=1, dim2=2).sqrt()
    change = turn @ information @ turn.T - information
    return (change.abs() > _ROUNDING * scales[:, :, None] * scales[:, None]).any((1, 2))
