"""One policy for every kind of link, which it reads from the packets that arrive."""

import numpy as np
import torch
from torch import Tensor

from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.policy import ClusterObservation, CoarseGains, CoarseObservation
from deepcord.policy import link_features as links
from deepcord.policy.base import Observation, Parameters, Policy
from deepcord.policy.cycle_features import (
    CYCLE_FEATURES,
    MODEL_FEATURES,
    cycle_features,
    model_features,
)
from deepcord.policy.features import LOCAL_FEATURES, History, host_features, readings_of
from deepcord.policy.link_schedule import scheduled_logits
from deepcord.policy.perceptron import check_width, perceptron
from deepcord.policy.steering import steered

Memory = tuple[History, links.LinkHistory]

_CLUSTER_WIDTH = 8


class AdaptivePolicy(Policy):
    """Three small networks: for a robot's steps, for the leader's, and for the size of clusters.

    It serves every group, and never reads `lockstep`. The local network's outputs are added to
    `link_schedule`'s logits.

    One that `reads_cycle` has the inputs of `cycle_features.py` too, which one level leaves at 0.
    """

    listening = 3
    near_edge = True

    def __init__(self, width: int = 48, reads_cycle: bool = False) -> None:
        super().__init__()
        check_width(width)
        self._reads_cycle = reads_cycle
        local = LOCAL_FEATURES + links.LINK_FEATURES + reads_cycle * CYCLE_FEATURES
        self.local = perceptron(local, width, 3)
        self.coarse = perceptron(links.MIXING_FEATURES + reads_cycle * MODEL_FEATURES, width, 3)
        self.clusters = perceptron(links.CLUSTER_FEATURES, _CLUSTER_WIDTH, 1)

    def reading_cycle(self) -> "AdaptivePolicy":
        """A policy that decides as this one does, and can be trained to read the cycle too."""
        wider = AdaptivePolicy(self.config["width"], reads_cycle=True)
        for name, weights in wider.state_dict().items():
            known = self.state_dict()[name]
            weights.zero_()[..., : known.shape[-1]] = known
        return wider

    def init(self, views: Views) -> Memory:
        return History.of(views), links.LinkHistory.empty(len(views))

    def forward(self, observation: Observation, memory: Memory) -> tuple[Parameters, Memory]:
        readings = readings_of(observation)
        own, history = host_features(observation, *readings, memory[0])
        seen, link_history = links.link_features(observation, *readings, memory[1])
        parts, cycle = [own, seen], observation.cycle
        if self._reads_cycle:
            idle = np.zeros((len(own), CYCLE_FEATURES), np.float32)
            parts.append(idle if cycle is None else cycle_features(cycle, readings[0][1]))
        features = device_tensor(np.concatenate(parts, axis=1), observation.views.device)
        anchor = scheduled_logits(
            observation.rounds_uncorrected_on_host, link_history.usual_age, cycle is not None
        )
        return steered(self.local, features, anchor, relative=True), (history, link_history)

    def coarse_gains(self, observation: CoarseObservation) -> CoarseGains:
        features = links.mixing_features(observation)
        if self._reads_cycle:
            features = torch.cat([features, model_features(observation)])
        gain, momentum, mixing = self.coarse(features.to(next(self.parameters()))).double().cpu()
        return CoarseGains(
            2.4 * gain.sigmoid(), 0.8 * (momentum - 2.5).sigmoid(), 1.5 * (mixing + 0.3).sigmoid()
        )

    def fineness(self, observation: ClusterObservation) -> float:
        with torch.no_grad():
            return float(self.doublings(links.cluster_features(observation)).exp2())

    def doublings(self, features: Tensor) -> Tensor:
        """[...] the binary logarithms of the fineness, for [..., CLUSTER_FEATURES] features."""
        outputs: Tensor = self.clusters(features.to(next(self.parameters())))
        return outputs.squeeze(-1)
