"""The rival of the adaptive policy, whose constants `deepcord-tune` searches."""

import math
from dataclasses import replace
from typing import Any

import torch

from deepcord.policy import ClusterObservation, CoarseGains, CoarseObservation
from deepcord.policy.base import Observation, Parameters
from deepcord.policy.schedule import TwoLevelSchedule


class FixedGains(TwoLevelSchedule):
    """A constant for each thing that the adaptive policy decides with two levels.

    Args:
        rate, ramp: those of the local steps, as in `TwoLevelSchedule`.
        prediction: the share of a late ghost's age over which it is extrapolated.
        gain, momentum, mixing: those of the team-wide step, as in `CoarseGains`.
        fineness: what `Policy.fineness` returns.
    """

    def __init__(
        self,
        rate: float,
        ramp: float,
        prediction: float,
        gain: float,
        momentum: float,
        mixing: float,
        fineness: float,
    ) -> None:
        super().__init__(rate, ramp)
        self._prediction, self._fineness = prediction, fineness
        self._gains = CoarseGains(*torch.tensor([gain, momentum, mixing], dtype=torch.float64))

    def forward(self, observation: Observation, memory: Any) -> tuple[Parameters, Any]:
        chosen, memory = super().forward(observation, memory)
        return replace(chosen, prediction=self._prediction * chosen.step), memory

    def coarse_gains(self, observation: CoarseObservation) -> CoarseGains:
        return self._gains

    def fineness(self, observation: ClusterObservation) -> float:
        return self._fineness


# What `deepcord-tune job=gains` finds for links of a largest delay and a loss.
_TUNED = {
    #           rate  ramp  prediction  gain  momentum  mixing  fineness
    (0, 0.0): (1.0, 8, 0, 1.2, 0.1, 0.7, 4),
    (0, 0.01): (1.0, 8, 0, 1.2, 0.1, 0.7, 4),
    (2, 0.05): (0.7, 20, 0, 1.2, 0.1, 0.7, 4),
    (10, 0.1): (1.0, 4, 0, 1.2, 0.0, 1.0, 16),
    (30, 0.5): (1.0, 1000, 1, 1.0, 0.0, 1.3, 16),
}


def tuned_gains(delay: int, drop: float) -> FixedGains:
    """Those that were tuned for the nearest kind of link."""

    def slowness(delay: int, drop: float) -> float:
        return math.log((1 + delay / 2) / (1 - drop))

    nearest = min(_TUNED, key=lambda kind: abs(slowness(*kind) - slowness(delay, drop)))
    return FixedGains(*_TUNED[nearest])
