"""What an adaptive policy that `reads_cycle` also sees: the team's timing, and its clusters.

A step between a report and its answer does part of the correction's work a second time. How much
depends on how rigid the clusters are.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.policy.base import CoarseObservation, Cycle

CYCLE_FEATURES, MODEL_FEATURES = 10, 4

_TINY = 1e-300


@kernel
def cycle_features(cycle: Cycle, decrements: NDArray[np.float64]) -> NDArray[np.float32]:
    """[R, CYCLE_FEATURES]. The [R] `decrements` are g^T H^-1 g."""
    features = np.empty((len(decrements), CYCLE_FEATURES), dtype=np.float32)
    for view, decrement in enumerate(decrements):
        waited, until = cycle.since_report[view] + 1, cycle.until_report[view]
        hops, curvature = cycle.hops[view], cycle.curvature[view]
        known = curvature > 0 and _TINY < decrement < math.inf
        row = (
            1.0 if waited else 0.0,
            1 / waited if waited else 0.0,
            waited / (waited + 6),
            1.0 if until == 1 else 0.0,
            1.0 if until == 2 else 0.0,
            until / (until + 4),
            min(hops, 4) / 2,
            1.0 if cycle.cluster_size[view] else 0.0,
            _rigidity(cycle.cluster_size[view]),
            math.tanh((math.log(decrement) - math.log(curvature) + 3) / 4) if known else 0.0,
        )
        for index in range(CYCLE_FEATURES):
            features[view, index] = row[index]
    return features


def model_features(observation: CoarseObservation) -> Tensor:
    """[MODEL_FEATURES] of the leader's coarse problem."""
    features = [
        _rigidity(observation.cluster_size),
        math.tanh((math.log(max(observation.softness, _TINY)) + 8) / 6),
        math.tanh((math.log(max(observation.cost_share, _TINY)) + 8) / 6),
        2 * observation.robots / (observation.robots + 4) - 1,
    ]
    return torch.tensor(features).float().nan_to_num(0.0)


@kernel
def _rigidity(cluster_size: float) -> float:
    return 2 * math.tanh(math.log(max(cluster_size, 1.0)) / 2)
