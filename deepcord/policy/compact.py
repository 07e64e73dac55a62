"""A small policy on invariant features, whose cost is linear in the view."""

from typing import Any

import torch
from torch import Tensor, nn

from deepcord.errors import InputError
from deepcord.graph import Views
from deepcord.policy.base import CoarseGains, CoarseObservation, Observation, Parameters, Policy
from deepcord.policy.features import (
    COARSE_FEATURES,
    LOCAL_FEATURES,
    History,
    coarse_features,
    local_features,
)

_REGIMES = ("lossy", "synchronous")


class CompactPolicy(Policy):
    """Learns departures from a fixed schedule, with one small network for each job and regime.

    It serves every group. Stored weights mean departures from the numbers in this file, so those
    cannot follow later changes to the fixed schedules.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        if not isinstance(width, int) or not 1 <= width <= 4096:
            raise InputError(f"the policy's width must be from 1 to 4096, not {width!r}.")
        self.config: dict[str, Any] = {"width": width}
        self.local = nn.ModuleDict({r: _network(LOCAL_FEATURES, width, 3) for r in _REGIMES})
        self.coarse = nn.ModuleDict({r: _network(COARSE_FEATURES, width, 2) for r in _REGIMES})

    def init(self, views: Views) -> History:
        return History.of(views)

    def forward(self, observation: Observation, memory: History) -> tuple[Parameters, History]:
        features, memory = local_features(observation, memory)
        outputs = self.local[_REGIMES[observation.lockstep]](features).double()
        logits = outputs + _anchor(observation).to(outputs)
        rate, friction, prediction = logits.sigmoid().unbind(1)
        if observation.lockstep:
            # As a share of 1 + momentum, which is where stability ends.
            rate = rate * (2 - friction)
        return Parameters(1 / rate, friction / rate, torch.ones_like(rate), prediction), memory

    def coarse_gains(self, observation: CoarseObservation) -> CoarseGains:
        network = self.coarse[_REGIMES[observation.lockstep]]
        outputs = network(coarse_features(observation).to(next(network.parameters()).device))
        gain, momentum = outputs.double().cpu()
        return CoarseGains(2.4 * gain.sigmoid(), 0.8 * (momentum - 1.4).sigmoid())


def _anchor(observation: Observation) -> Tensor:
    """[R, 3] logits of the rate, the friction 1 - momentum and the prediction, at zero output."""
    rounds = observation.rounds_uncorrected
    ones = torch.ones_like(rounds)
    two_levels = observation.since_correction is not None
    if observation.lockstep:
        ramp = 4 if two_levels else 3
        anchor = (0.72 if two_levels else 0.82) * ones, ramp / (rounds + 1 + ramp), 0.5 * ones
    elif two_levels:
        anchor = 0.8 * ones, 0.9 * ones, 0.2 * ones
    else:
        # Jacobi steps give way to slow steps with much momentum and full prediction.
        jacobi = (-0.5 * (rounds - 10)).sigmoid()
        friction = 3 / ((rounds - 12).clamp(min=0.3) + 3)
        anchor = 0.03 + 0.7 * jacobi, friction, 0.97 - 0.9 * jacobi
    return torch.stack(anchor, dim=1).logit()


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), last
    )
