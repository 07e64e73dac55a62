"""The paper's policy: a GPS graph transformer over each robot's two-hop view."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from deepcord.errors import InputError
from deepcord.graph import Reach, Views
from deepcord.groups import group_named
from deepcord.policy.attributes import Attributes, AugmentedGraph
from deepcord.policy.base import Observation, Parameters, Policy
from deepcord.policy.gps_network import GpsNetwork
from deepcord.policy.heads import anchored_parameters, free_parameters


@dataclass(frozen=True, eq=False)
class GpsMemory:
    """The structure of the views, and the [R, width] context vectors of the last round."""

    graph: AugmentedGraph
    context: Tensor


class GpsPolicy(Policy):
    """The defaults are the paper's network.

    Args:
        group: the one group whose graphs the policy reads.
        width: the size of every embedding and of the context vector.
        layers: how many GPS layers there are.
        heads: attention heads in each. They must divide `width`.
        walk_steps: the length of the random-walk structural encoding.
        anchored: start at a good fixed schedule and learn a bounded departure from it.
        recompute: keep no activations of the network, and compute them again when going backward.
        detach_attributes: let no gradient flow through the attributes into earlier rounds.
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
        recompute: bool = False,
        detach_attributes: bool = False,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "layers": layers, "heads": heads, "walk_steps": walk_steps}
        for name, size in sizes.items():
            if not isinstance(size, int) or size < 1:
                raise InputError(f"the policy's {name} must be a positive integer, not {size!r}.")
        if width % heads:
            raise InputError(f"the policy's width, {width}, must be a multiple of heads, {heads}.")
        self.group = group_named(group)
        self.width, self.walk_steps, self.anchored = width, walk_steps, anchored
        self.recompute, self.detach_attributes = recompute, detach_attributes
        self.config = {"group": self.group.name, **sizes, "anchored": anchored}
        self.network = GpsNetwork(self.group, **sizes, outputs=4 if anchored else 3)
        if anchored:
            nn.init.zeros_(self.network.output.weight)
            nn.init.zeros_(self.network.output.bias)

    def init(self, views: Views) -> GpsMemory:
        if views.group is not self.group:
            raise InputError(
                f"this policy was built for {self.group.name}, but the graph is on "
                f"{views.group.name}. Train one with `deepcord-train group={views.group.name}`, "
                "or use a solver that needs no policy."
            )
        context = self.network.output.weight.new_zeros(len(views), self.width)
        return GpsMemory(AugmentedGraph.of(views, self.walk_steps), context)

    def forward(self, observation: Observation, memory: GpsMemory) -> tuple[Parameters, GpsMemory]:
        learning = torch.is_grad_enabled()
        with torch.set_grad_enabled(learning and not self.detach_attributes):
            attributes = Attributes.of(observation, memory.graph)
        inputs = memory.graph, attributes, memory.context
        if learning and self.recompute:
            outputs, context = checkpoint(self.network, *inputs, use_reentrant=False)
        else:
            outputs, context = self.network(*inputs)
        outputs = outputs.to(observation.time)
        if self.anchored:
            parameters = anchored_parameters(outputs, observation.round, observation.lockstep)
        else:
            parameters = free_parameters(outputs)
        return parameters, GpsMemory(memory.graph, context)
