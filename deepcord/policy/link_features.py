"""What the adaptive policy sees beside the features of `features.py`: its links, and its cycle.

Nothing here is told what kind of link it has. A link is what the ages of its packets show.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.policy.base import ClusterObservation, CoarseObservation, Observation
from deepcord.policy.features import COARSE_FEATURES, coarse_features
from deepcord.policy.link_schedule import mean_weight, usual_ages
from deepcord.policy.stability import STALE_AGE

LINK_FEATURES, MIXING_FEATURES, CLUSTER_FEATURES = 13, COARSE_FEATURES + 5, 8

Array = NDArray[np.float64]

# The rows of `LinkHistory.values`.
_AGE, _LATE, _SINCE, _CYCLE, _SLOPE, _DECREMENT, _CURVATURE, _SWEEPS, _SEEN = range(9)
_SHORT_MEMORY = 0.25
_SOFT_CURVATURE = 3e-3


@dataclass(frozen=True, eq=False)
class LinkHistory:
    """What each robot remembers of its links and its last step, with a column for each robot."""

    values: Array

    @classmethod
    def empty(cls, robots: int) -> "LinkHistory":
        return cls(np.zeros((_SEEN + 1, robots)))

    @property
    def usual_age(self) -> Array:
        """[R] a long mean of the age of its ghosts."""
        return np.asarray(self.values[_AGE])


def link_features(
    observation: Observation, readings: Array, previous: Array, history: LinkHistory
) -> tuple[NDArray[np.float32], LinkHistory]:
    """[R, LINK_FEATURES], and the next history. The arrays are those of `features.readings_of`."""
    features, values = _link_features(
        readings,
        previous,
        observation.link_age_on_host,
        observation.views.link_offsets,
        observation.rounds_uncorrected_on_host,
        history.values,
    )
    return features, LinkHistory(values)


@kernel
def _link_features(
    readings: Array,
    previous: Array,
    link_age: Array,
    link_offsets: NDArray[np.int64],
    uncorrected: Array,
    old: Array,
) -> tuple[NDArray[np.float32], Array]:
    features, new = np.empty((len(uncorrected), LINK_FEATURES), dtype=np.float32), old.copy()
    new[_SEEN] += 1
    new[_AGE] = usual_ages(old[_AGE], new[_SEEN, 0], link_age, link_offsets)
    for view in range(len(features)):
        ages, since = link_age[link_offsets[view] : link_offsets[view + 1]], uncorrected[view]
        age = late = oldest = lost = 0.0
        for each in ages:
            age += min(each, STALE_AGE) / len(ages)
            late += (each > 0) / len(ages)
            lost += (each > STALE_AGE) / len(ages)
            oldest = max(oldest, each)
        state = new[:, view]
        state[_LATE] += mean_weight(state[_SEEN]) * (late - state[_LATE])
        state[_SWEEPS] += 1 / (1 + age)
        if since < state[_SINCE]:
            state[_CYCLE] = state[_SINCE]
        state[_SINCE] = since + 1

        # How the slope along the last step u changed, over u^T H u. It includes the neighbours'
        # steps, so it is near 0 where all drift together, and near 2 where they swap errors.
        _, decrement, slope, kinetic = readings[:, view]
        mass, damping, step = previous[:, view]
        before = (1 - damping * step / mass) * state[_SLOPE] - step / mass * state[_DECREMENT]
        curvature = (slope - before) / (step * kinetic) if kinetic > 0 else 0.0
        curvature = min(max(curvature, -3.0), 3.0) if math.isfinite(curvature) else 0.0
        softness = math.asinh(curvature / _SOFT_CURVATURE) / 7
        state[_CURVATURE] += _SHORT_MEMORY * (softness - state[_CURVATURE])
        state[_SLOPE], state[_DECREMENT] = slope, decrement

        cycle = state[_CYCLE]
        row = (
            late,
            math.sqrt(state[_LATE]),
            math.log1p(state[_AGE]) / 2.5,
            oldest / (oldest + 6),
            lost,
            min(math.log1p(state[_SWEEPS]) / 5, 1.1),
            min((since + 1) / cycle, 2.0) if cycle else 0.0,
            2 / cycle if cycle else 0.0,
            1.0 if since == 0 else 0.0,
            1.0 if since + 1 == cycle else 0.0,
            curvature / 2,
            softness,
            state[_CURVATURE],
        )
        for index in range(LINK_FEATURES):
            features[view, index] = row[index]
    return features, new


def mixing_features(observation: CoarseObservation) -> Tensor:
    """[MIXING_FEATURES]."""
    more = [
        math.log1p(min(observation.latency, 100)) / 4,
        observation.remembered / 4,
        observation.explained,
        math.tanh(observation.reach),
        math.tanh(observation.reach / 4),
    ]
    return torch.cat([coarse_features(observation), torch.tensor(more).float().nan_to_num(0.0)])


def cluster_features(observation: ClusterObservation) -> Tensor:
    """[CLUSTER_FEATURES]."""
    features = [
        observation.punctuality,
        min(observation.waited, 4) / 4,
        observation.links / (observation.links + 3),
        observation.dof / (observation.dof + 4),
        math.tanh(math.log(observation.radius) / 4),
        math.sqrt(observation.interface_share),
        math.tanh(math.log(observation.model_share) / 3),
        math.tanh(math.log(observation.finest) / 4),
    ]
    return torch.tensor(features, dtype=torch.float32)
