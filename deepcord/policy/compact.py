"""A small policy on invariant features, whose cost is linear in the view."""

import math

import numpy as np
from torch import nn

from deepcord.compiled import kernel
from deepcord.graph import Views
from deepcord.policy.base import CoarseGains, CoarseObservation, Observation, Parameters, Policy
from deepcord.policy.features import (
    COARSE_FEATURES,
    LOCAL_FEATURES,
    History,
    coarse_features,
    local_features,
)
from deepcord.policy.perceptron import check_width, perceptron
from deepcord.policy.steering import steered

_REGIMES = ("lossy", "synchronous")


class CompactPolicy(Policy):
    """Learns departures from a fixed schedule, with one small network for each job and regime.

    It serves every group. The networks' outputs are added to the schedule in this file, so changing
    its constants changes what every stored policy does.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_width(width)
        self.local = nn.ModuleDict({r: perceptron(LOCAL_FEATURES, width, 3) for r in _REGIMES})
        self.coarse = nn.ModuleDict({r: perceptron(COARSE_FEATURES, width, 2) for r in _REGIMES})

    def init(self, views: Views) -> History:
        return History.of(views)

    def forward(self, observation: Observation, memory: History) -> tuple[Parameters, History]:
        features, memory = local_features(observation, memory)
        network, lockstep = self.local[_REGIMES[observation.lockstep]], observation.lockstep
        two_levels = observation.cycle is not None
        anchor = _anchor(observation.rounds_uncorrected_on_host, lockstep, two_levels)
        return steered(network, features, anchor, relative=lockstep), memory

    def coarse_gains(self, observation: CoarseObservation) -> CoarseGains:
        network = self.coarse[_REGIMES[observation.lockstep]]
        features = coarse_features(observation).to(next(network.parameters()))
        gain, momentum = network(features).double().cpu()
        return CoarseGains(2.4 * gain.sigmoid(), 0.8 * (momentum - 1.4).sigmoid())


@kernel
def _anchor(rounds_uncorrected: np.ndarray, lockstep: bool, two_levels: bool) -> np.ndarray:
    """[R, 3] logits of the rate, the friction 1 - momentum and the prediction, at zero output."""
    logits = np.empty((len(rounds_uncorrected), 3))
    for view, rounds in enumerate(rounds_uncorrected):
        if lockstep:
            ramp = 4 if two_levels else 3
            anchor = 0.72 if two_levels else 0.82, ramp / (rounds + 1 + ramp), 0.5
        elif two_levels:
            anchor = 0.8, 0.9, 0.2
        else:
            # Jacobi steps give way to slow steps with much momentum and full prediction.
            jacobi = 1 / (1 + math.exp(0.5 * (rounds - 10)))
            anchor = 0.03 + 0.7 * jacobi, 3 / (max(rounds - 12, 0.3) + 3), 0.97 - 0.9 * jacobi
        for index, share in enumerate(anchor):
            logits[view, index] = math.log(share / (1 - share))
    return logits
