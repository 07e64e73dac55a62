"""One batch of training problems, and the differentiable record of solving them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from deepcord.graph import Batch, Problem
from deepcord.network import Links, Simulator
from deepcord.policy import Policy
from deepcord.solvers import Cord, rollout


@dataclass(frozen=True, eq=False)
class Episode:
    """Problems on one group, each with its links. The first `burn_in` rounds are not scored."""

    problems: Sequence[Problem]
    links: Sequence[Links]
    burn_in: int = 0
    device: torch.device | str = "cpu"

    @property
    def lockstep(self) -> bool:
        return all(links.synchronous for links in self.links)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Episode":
        """Choose where to unroll. The problems stay on the host, which cuts them into views."""
        return replace(self, device=device)


@dataclass(frozen=True, eq=False)
class Trace:
    """K scored rounds of R robots. Tensors are [K + 1, R], and row 0 is the state before them.

    Attributes:
        first_round: the number of rounds before row 0. If none, its parameters mean nothing.
        costs: the true cost of each robot's edges.
        mass, damping, step: the parameters of the round that led to each row.
        time: the sum of the steps so far.
    """

    batch: Batch
    first_round: int
    costs: Tensor
    mass: Tensor
    damping: Tensor
    step: Tensor
    time: Tensor


def unroll(policy: Policy, episode: Episode, rounds: int) -> Trace:
    """Run the simplified dynamics: the burn-in without gradients, then `rounds` with them."""
    solver = Cord(policy, lockstep=episode.lockstep)
    batch = Batch.of(episode.problems, solver.reach).to(episode.device)
    state = solver.init(batch.views, batch.start)
    following = rollout(solver, state, Simulator(batch.views, episode.links))
    with torch.no_grad():
        for _ in range(episode.burn_in):
            state = next(following)
    states = [state, *islice(following, rounds)]
    return Trace(
        batch=batch,
        first_round=state.round,
        costs=torch.stack([batch.robot_costs(each.poses) for each in states]),
        mass=torch.stack([each.parameters.mass for each in states]),
        damping=torch.stack([each.parameters.damping for each in states]),
        step=torch.stack([each.parameters.step for each in states]),
        time=torch.stack([each.time for each in states]),
    )
