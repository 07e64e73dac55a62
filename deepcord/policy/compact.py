"""A small policy on invariant features, whose cost is linear in the view."""

import math
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from deepcord.compiled import kernel
from deepcord.errors import InputError
from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.policy.base import CoarseGains, CoarseObservation, Observation, Parameters, Policy
from deepcord.policy.features import (
    COARSE_FEATURES,
    LOCAL_FEATURES,
    History,
    coarse_features,
    local_features,
)

Layer = tuple[np.ndarray, np.ndarray]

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
        network, lockstep = self.local[_REGIMES[observation.lockstep]], observation.lockstep
        two_levels = observation.since_correction is not None
        anchor = _anchor(observation.rounds_uncorrected_on_host, lockstep, two_levels)
        if features.is_cpu and not torch.is_grad_enabled():
            first, _, second, _, last = cast(nn.Sequential, network)
            layers = (_arrays_of(layer) for layer in (first, second, last))
            chosen = _parameters(features.numpy(), anchor, lockstep, *layers)
            return Parameters(*map(torch.from_numpy, chosen)), memory
        logits = network(features.to(next(network.parameters()))) + device_tensor(
            anchor, features.device
        )
        rate, friction, prediction = logits.sigmoid().unbind(1)
        if lockstep:
            # As a share of 1 + momentum, which is where stability ends.
            rate = rate * (2 - friction)
        mass = rate.reciprocal()
        return Parameters(mass, friction * mass, torch.ones_like(rate), prediction), memory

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


def _arrays_of(layer: Any) -> Layer:
    """A linear layer's weight and bias. Gradients must be off."""
    return layer.weight.numpy(), layer.bias.numpy()


@kernel
def _parameters(
    features: np.ndarray,
    anchor: np.ndarray,
    lockstep: bool,
    first: Layer,
    second: Layer,
    last: Layer,
) -> np.ndarray:
    """The end of `forward` as [4, R] rows. At this size torch's calls outweigh the arithmetic."""
    chosen = np.empty((4, len(features)))
    for view in range(len(features)):
        hidden = np.tanh(_affine(second, np.tanh(_affine(first, features[view]))))
        rate, friction, prediction = 1 / (1 + np.exp(-_affine(last, hidden) - anchor[view]))
        if lockstep:
            rate *= 2 - friction
        chosen[0, view], chosen[1, view] = 1 / rate, friction / rate
        chosen[2, view], chosen[3, view] = 1.0, prediction
    return chosen


@kernel
def _affine(layer: Layer, inputs: np.ndarray) -> np.ndarray:
    weight, bias = layer
    outputs = np.empty_like(bias)
    for row in range(len(bias)):
        total = bias[row]
        for column in range(len(inputs)):
            total += weight[row, column] * inputs[column]
        outputs[row] = total
    return outputs


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), last
    )
