"""The paper's policy: a GPS graph transformer over each robot's two-hop view."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepcord.errors import InputError, check_choice
from deepcord.graph import Reach, Views
from deepcord.groups import group_named
from deepcord.policy.attributes import attribute_sizes, check_readable
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.base import Observation, Parameters, Policy
from deepcord.policy.features import LOCAL_FEATURES, History, local_features
from deepcord.policy.gps_network import Chunk, GpsNetwork, chunks_of
from deepcord.policy.heads import (
    ADAPTIVE_OUTPUTS,
    SMOOTH_OUTPUTS,
    adaptive_parameters,
    anchored_parameters,
    free_outputs,
    free_parameters,
    smooth_parameters,
)
from deepcord.policy.link_schedule import usual_ages
from deepcord.policy.stability import tracked_ages

_ANCHOR_OUTPUTS = {"stepped": 4, "smooth": SMOOTH_OUTPUTS, "adaptive": ADAPTIVE_OUTPUTS}
# The features lie within [-1, 1], and would be drowned by the other inputs of a fresh network.
_FEATURE_GAIN = 12.0


@dataclass(frozen=True, eq=False)
class _Reading:
    """What the head takes from the paper's attributes: the pooled embeddings, and the robots'."""

    pooled: Tensor
    robots: Tensor


@dataclass(frozen=True, eq=False)
class GpsMemory:
    """The structure of the views, and what the last round left.

    Attributes:
        context: [R, width] the context vectors.
        ages: as in `usual_ages` for the adaptive head, and in `tracked_ages` for the smooth one.
        history: what the invariant features remember.
    """

    chunks: tuple[Chunk, ...]
    context: Tensor
    ages: Any
    history: History | None
    reading: _Reading | None = None


class GpsPolicy(Policy):
    """Chooses m, d and dt with a graph transformer. The defaults give the paper's network.

    Args:
        group: the group whose graphs the policy reads. One for SE3 also reads SE2.
        width: the size of every embedding and of the context vector.
        layers: how many GPS layers there are.
        heads: attention heads in each. They must divide `width`.
        walk_steps: the length of the random-walk structural encoding.
        anchored: start at a good fixed schedule and learn a bounded departure from it.
        anchor: which schedule that is, "stepped", "smooth" or "adaptive".
        invariants: add the compact policy's features to a robot's attributes.
        attention_limit: a larger view attends to this many of its nodes, in linear time.
        recompute: keep none of the layers' results, and compute them again when going backward.
        detach_attributes: let no gradient flow through the attributes into earlier rounds.
        hold: while training, run the GPS layers once in this many rounds, and the head in all.
    """

    reach = Reach(hops=2)
    reads_ghost_velocity = True

    def __init__(
        self,
        group: str = "SE3",
        *,
        width: int = 128,
        layers: int = 4,
        heads: int = 8,
        walk_steps: int = 8,
        anchored: bool = False,
        anchor: str = "stepped",
        invariants: bool = False,
        attention_limit: int | None = None,
        recompute: bool = False,
        detach_attributes: bool = False,
        hold: int = 1,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "layers": layers, "heads": heads, "walk_steps": walk_steps}
        limit = {} if attention_limit is None else {"attention_limit": attention_limit}
        for name, size in {**sizes, **limit, "hold": hold}.items():
            if not isinstance(size, int) or size < 1:
                raise InputError(f"the policy's {name} must be a positive integer, not {size!r}.")
        if width % heads:
            raise InputError(f"the policy's width, {width}, must be a multiple of heads, {heads}.")
        check_choice("the policy's anchor", anchor, tuple(_ANCHOR_OUTPUTS))
        self.group = group_named(group)
        self.width, self.walk_steps, self.anchored = width, walk_steps, anchored
        self.invariants, self.attention_limit = invariants, attention_limit
        self.recompute, self.detach_attributes, self.hold = recompute, detach_attributes, hold
        self.config = {
            "group": self.group.name,
            **sizes,
            "anchored": anchored,
            "anchor": anchor,
            "invariants": invariants,
            "attention_limit": attention_limit,
        }
        self._head = anchor if anchored else "free"
        self.near_edge = self._head == "adaptive"
        node_size, edge_size, robot_size = attribute_sizes(self.group)
        inputs = node_size, edge_size, robot_size + invariants * LOCAL_FEATURES
        outputs = _ANCHOR_OUTPUTS.get(self._head, 3)
        self.network = GpsNetwork(inputs, **sizes, outputs=outputs)
        if anchored:
            nn.init.zeros_(self.network.output.weight)
            nn.init.zeros_(self.network.output.bias)
        else:
            # The paper gives no start. CORD's constants for lossy links are a stable one.
            self.network.output.bias.data = free_outputs(mass=0.7, damping=0.8, step=0.15)

    def init(self, views: Views) -> GpsMemory:
        check_readable(views.group, self.group)
        graphs = AugmentedGraph.of(views).graphs
        chunks = chunks_of(graphs, self.walk_steps, self.attention_limit, views.device)
        context = self.network.output.weight.new_zeros(len(views), self.width)
        smooth = self._head == "smooth"
        ages = views.factors.weights.new_zeros(len(views), 2) if smooth else np.zeros(len(views))
        return GpsMemory(chunks, context, ages, History.of(views) if self.invariants else None)

    def forward(self, observation: Observation, memory: GpsMemory) -> tuple[Parameters, GpsMemory]:
        round_, lockstep = observation.round, observation.lockstep
        reading = memory.reading
        if reading is None or not self.training or round_ % self.hold == 0:
            reading = self._read(observation, memory)
        robots, history = reading.robots, memory.history
        if history is not None:
            features, history = local_features(observation, history)
            robots = torch.cat([robots, _FEATURE_GAIN * features.to(robots)], 1)
        outputs, context = self.network(reading.pooled, robots)
        outputs, ages = outputs.to(observation.time), memory.ages
        if outputs.requires_grad:
            # A problem that was lost teaches nothing, and the others of its batch still count.
            outputs.register_hook(_without_lost_robots)
        match self._head:
            case "adaptive":
                links = observation.link_age_on_host, observation.views.link_offsets
                ages = usual_ages(ages, round_ + 1.0, *links)
                chosen = adaptive_parameters(outputs, observation, ages)
            case "smooth":
                ages = tracked_ages(ages, observation)
                chosen = smooth_parameters(outputs, round_, lockstep, ages[:, 0])
            case "stepped":
                chosen = anchored_parameters(outputs, round_, lockstep)
            case _:
                chosen = free_parameters(outputs)
        return chosen, GpsMemory(memory.chunks, context, ages, history, reading)

    def _read(self, observation: Observation, memory: GpsMemory) -> _Reading:
        learning = torch.is_grad_enabled()
        with torch.set_grad_enabled(learning and not self.detach_attributes):
            batch = observation.to_pyg(self.group.name, self.network.output.weight.dtype)
        # A held context must not learn to be a memory, which would run too fast once in use.
        context = memory.context.detach() if self.hold > 1 else memory.context
        pooled = self.network.pool(batch, memory.chunks, context, learning and self.recompute)
        return _Reading(pooled, batch.robot_attr)


def _without_lost_robots(gradient: Tensor) -> Tensor:
    return gradient.where(gradient.isfinite().all(1, keepdim=True), 0.0)
