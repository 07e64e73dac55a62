"""One batch of training problems, and the differentiable record of solving them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import Batch, Problem
from deepcord.linalg.implicit import METHODS
from deepcord.network import Links, Simulator
from deepcord.policy import Parameters, Policy
from deepcord.solvers import Cord, Solver, rollout
from deepcord.solvers.autodiff import AUTODIFF
from deepcord.solvers.team import Team, TeamOptions, TeamState


@dataclass(frozen=True, eq=False)
class Episode:
    """Problems on one group, each with its links. The first `burn_in` rounds are not scored.

    `name` tells kinds of link apart in validation. By default it is "synchronous" or "lossy".
    """

    problems: Sequence[Problem]
    links: Sequence[Links]
    burn_in: int = 0
    device: torch.device | str = "cpu"
    name: str | None = None

    @property
    def regime(self) -> str:
        return self.name or ("synchronous" if self.lockstep else "lossy")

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
        problems: the episode's.
        first_round: the number of rounds before row 0. If none, its parameters mean nothing.
        costs: the true cost of each robot's edges.
        mass, damping, step: the parameters of the round that led to each row.
        time: the sum of the steps so far.
        confined, refused: [K, R] whether the safeguard changed the policy's rate or momentum in
            each round, and whether it replaced the step.
    """

    batch: Batch
    problems: Sequence[Problem]
    first_round: int
    costs: Tensor
    mass: Tensor
    damping: Tensor
    step: Tensor
    time: Tensor
    confined: Tensor
    refused: Tensor

    @property
    def team_costs(self) -> Tensor:
        """[K + 1, teams] the cost of each problem."""
        return self.batch.sum_by_team(self.costs)


@dataclass(frozen=True)
class SolverSettings:
    """The solver that a policy is trained in. The defaults are the paper's.

    Attributes:
        gradients: "exact", or "gauss_newton" for the quicker backward pass.
        coarse_budget: as in `TeamOptions`, with a floor of 1 KB. A small one gives small graphs
            the large clusters that dense graphs have.
        linear_solver: "cholesky" on the host, or the paper's "pcg" on the device.
    """

    levels: int = 1
    safeguard: bool = False
    gradients: str = "exact"
    coarse_budget: float = TeamOptions.budget
    linear_solver: str = "cholesky"

    def __post_init__(self) -> None:
        if self.levels not in (1, 2):
            raise InputError(f"model.solver.levels must be 1 or 2, not {self.levels!r}.")
        if self.gradients not in AUTODIFF:
            raise InputError(f"model.solver.gradients must be one of {', '.join(AUTODIFF)}.")
        if self.linear_solver not in METHODS:
            raise InputError(f"model.solver.linear_solver must be one of {', '.join(METHODS)}.")

    def build(self, policy: Policy, lockstep: bool) -> Solver[Any]:
        autodiff = AUTODIFF[self.gradients]
        local = Cord(
            policy,
            lockstep=lockstep,
            linear_solver=self.linear_solver,
            safeguard=self.safeguard,
            autodiff=autodiff,
        )
        if self.levels == 1:
            return local
        options = TeamOptions(lockstep, policy, autodiff, self.coarse_budget, 128, self.safeguard)
        # No report waits for the budget, as rounded ones seldom do.
        return Team(local, replace(options, credit=math.inf))


def unroll(
    policy: Policy, episode: Episode, rounds: int, settings: SolverSettings | None = None
) -> Trace:
    """Run the simplified dynamics: the burn-in without gradients, then `rounds` with them."""
    settings = settings or SolverSettings()
    solver, score = (
        settings.build(policy, episode.lockstep),
        AUTODIFF[settings.gradients].edge_costs,
    )
    batch = Batch.of(episode.problems, solver.reach).to(episode.device)
    state = solver.init(batch.views, batch.start)
    following = rollout(solver, state, Simulator(batch.views, episode.links))
    with torch.no_grad():
        for _ in range(episode.burn_in):
            state = next(following)
    states = [state, *islice(following, rounds)]
    steps: list[Any] = [each.inner if isinstance(each, TeamState) else each for each in states]
    none = torch.zeros_like(steps[0].time, dtype=torch.bool)
    return Trace(
        batch=batch,
        problems=episode.problems,
        first_round=state.round,
        costs=torch.stack([batch.robot_costs(each.estimate, score) for each in states]),
        mass=torch.stack([each.parameters.mass for each in steps]),
        damping=torch.stack([each.parameters.damping for each in steps]),
        step=torch.stack([each.parameters.step for each in steps]),
        time=torch.stack([each.time for each in steps]),
        confined=_confined(steps[1:]),
        refused=torch.stack([none if each.refused is None else each.refused for each in steps[1:]]),
    )


@torch.no_grad()
def _confined(steps: Sequence[Any]) -> Tensor:
    def stacked(rounds: list[Parameters]) -> Parameters:
        rows = [torch.stack([each.mass, each.damping, each.step]) for each in rounds]
        return Parameters(*torch.stack(rows, 1))

    asked, given = stacked([x.asked for x in steps]), stacked([x.parameters for x in steps])
    return ~(asked.rate.isclose(given.rate) & asked.momentum.isclose(given.momentum))
