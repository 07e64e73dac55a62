"""The paper's policy: a GPS graph transformer over each robot's two-hop view."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from deepcord.errors import InputError
from deepcord.graph import Reach, Views
from deepcord.groups import SE2, SE3, group_named
from deepcord.policy.attributes import TIMING_SIZE, Attributes, timing_attributes
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.base import Observation, Parameters, Policy
from deepcord.policy.gps_network import GpsNetwork
from deepcord.policy.heads import (
    anchored_parameters,
    free_outputs,
    free_parameters,
    smooth_parameters,
)
from deepcord.policy.stability import tracked_ages

_ANCHOR_OUTPUTS = {"stepped": 4, "smooth": 5}


@dataclass(frozen=True, eq=False)
class GpsMemory:
    """The structure of the views, and what the last round left.

    Attributes:
        context: [R, width] the context vectors.
        ages: [R, 2] as in `tracked_ages`.
        outputs: [R, k] the network's last outputs.
    """

    graph: AugmentedGraph
    context: Tensor
    ages: Tensor
    outputs: Tensor | None = None


class GpsPolicy(Policy):
    """The defaults are the paper's network.

    Args:
        group: the group whose graphs the policy reads. One for SE3 also reads SE2.
        width: the size of every embedding and of the context vector.
        layers: how many GPS layers there are.
        heads: attention heads in each. They must divide `width`.
        walk_steps: the length of the random-walk structural encoding.
        anchored: start at a good fixed schedule and learn a bounded departure from it.
        anchor: which schedule that is, "stepped" or "smooth".
        timing: add the round and the usual age of the ghosts to a robot's attributes.
        attention_limit: a larger view attends to this many of its nodes, in linear time.
        recompute: keep no activations of the network, and compute them again when going backward.
        detach_attributes: let no gradient flow through the attributes into earlier rounds.
        hold: while training, run the network once in this many rounds and reuse its outputs.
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
        timing: bool = False,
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
        if anchor not in _ANCHOR_OUTPUTS:
            raise InputError(f"the policy's anchor must be stepped or smooth, not {anchor!r}.")
        self.group = group_named(group)
        self.width, self.walk_steps, self.anchored = width, walk_steps, anchored
        self.timing, self.attention_limit = timing, attention_limit
        self.recompute, self.detach_attributes, self.hold = recompute, detach_attributes, hold
        self.config: dict[str, Any] = {
            "group": self.group.name,
            **sizes,
            "anchored": anchored,
            "anchor": anchor,
            "timing": timing,
            "attention_limit": attention_limit,
        }
        self._head = anchor if anchored else "free"
        node_size, edge_size, robot_size = Attributes.sizes(self.group)
        inputs = node_size, edge_size, robot_size + timing * TIMING_SIZE
        self.network = GpsNetwork(inputs, **sizes, outputs=_ANCHOR_OUTPUTS.get(self._head, 3))
        if anchored:
            nn.init.zeros_(self.network.output.weight)
            nn.init.zeros_(self.network.output.bias)
        else:
            # The paper gives no start. CORD's constants for lossy links are a stable one.
            self.network.output.bias.data = free_outputs(mass=0.7, damping=0.8, step=0.15)

    def init(self, views: Views) -> GpsMemory:
        if views.group is not self.group and (views.group, self.group) != (SE2, SE3):
            raise InputError(
                f"this policy was built for {self.group.name}, but the graph is on "
                f"{views.group.name}. Train one with `deepcord-train group={views.group.name}`, "
                "or use a solver that needs no policy."
            )
        graph = AugmentedGraph.of(views, self.walk_steps, self.attention_limit)
        context = self.network.output.weight.new_zeros(len(views), self.width)
        return GpsMemory(graph, context, views.factors.weights.new_zeros(len(views), 2))

    def forward(self, observation: Observation, memory: GpsMemory) -> tuple[Parameters, GpsMemory]:
        memory = replace(memory, ages=tracked_ages(memory.ages, observation))
        outputs = memory.outputs
        if outputs is None or not self.training or observation.round % self.hold == 0:
            outputs, context = self._decide(observation, memory)
            memory = replace(memory, context=context, outputs=outputs)
        round_, lockstep = observation.round, observation.lockstep
        if self._head == "smooth":
            return smooth_parameters(outputs, round_, lockstep, memory.ages), memory
        if self._head == "stepped":
            return anchored_parameters(outputs, round_, lockstep), memory
        return free_parameters(outputs), memory

    def _decide(self, observation: Observation, memory: GpsMemory) -> tuple[Tensor, Tensor]:
        learning = torch.is_grad_enabled()
        with torch.set_grad_enabled(learning and not self.detach_attributes):
            attributes = Attributes.of(observation, memory.graph)
            if observation.views.group is not self.group:
                attributes = attributes.lifted()
        if self.timing:
            robots = [attributes.robots, timing_attributes(observation, memory.ages[:, 0])]
            attributes = replace(attributes, robots=torch.cat(robots, 1))
        # A held context must not learn to be a memory, which would run too fast once in use.
        context = memory.context.detach() if self.hold > 1 else memory.context
        outputs, context = self.network(
            memory.graph, attributes, context, learning and self.recompute
        )
        outputs = outputs.to(observation.time)
        if outputs.requires_grad:
            # A problem that was lost teaches nothing, and the others of its batch still count.
            outputs.register_hook(_without_lost_robots)
        return outputs, context


def _without_lost_robots(gradient: Tensor) -> Tensor:
    return gradient.where(gradient.isfinite().all(1, keepdim=True), 0.0)
