"""One batch of training problems, and the differentiable record of solving them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.choices import COARSE_BUDGET
from deepcord.errors import InputError
from deepcord.graph import Batch, Problem, Reach
from deepcord.linalg import device_tensor
from deepcord.linalg.implicit import METHODS
from deepcord.network import Links, Simulator
from deepcord.policy import Parameters, Policy
from deepcord.solvers import Solver, State, rollout
from deepcord.solvers.autodiff import AUTODIFF
from deepcord.solvers.catalog import Numerics, solver_for
from deepcord.solvers.layer import LayerState
from deepcord.solvers.method import Method
from deepcord.solvers.robust import credible_edges
from deepcord.training.optimum import central_run


@dataclass(frozen=True, eq=False)
class Episode:
    """Problems on one group, each with its links. The first `burn_in` rounds are not scored.

    `name` tells kinds of link apart in validation. By default it is "synchronous" or "lossy".
    `spoiled` are the problems with false loop closures added, which the solver then gets in their
    place and must reject. It is scored by the true edges. `ends` [2, problems] are the costs at the
    start and at the optimum. They are found as the episode is made, and so by a loader's worker.
    """

    problems: Sequence[Problem]
    links: Sequence[Links]
    burn_in: int = 0
    device: torch.device | str = "cpu"
    name: str | None = None
    spoiled: Sequence[Problem] | None = None
    ends: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.ends.size:
            vars(self)["ends"] = np.array([central_run(x).costs[[0, -1]] for x in self.problems]).T

    @property
    def regime(self) -> str:
        return self.name or ("synchronous" if self.lockstep else "lossy")

    @property
    def lockstep(self) -> bool:
        return all(links.synchronous for links in self.links)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Episode":
        """Choose where to unroll. The problems stay on the host, which cuts them into views."""
        return replace(self, device=device)

    def batches(self, reach: Reach) -> tuple[Batch, Batch]:
        """The batch that a solver is given, and the one that scores its estimates."""
        true = Batch.of(self.problems, reach).to(self.device)
        if self.spoiled is None:
            return true, true
        # The robots' own screening passes no gradient, so that of the start stands in for it.
        given, masks = (
            Batch.of(self.spoiled, reach),
            [credible_edges(x.graph) for x in self.spoiled],
        )
        views, firsts = given.views, np.cumsum([0, *map(len, masks)])
        credible = np.concatenate(masks)[
            firsts[views.teams][views.edge_view] + views.edge_index.numpy()
        ]
        views = views.weighted(torch.from_numpy(credible).double(), given.start)
        return Batch(views, given.start).to(self.device), true


@dataclass(frozen=True, eq=False)
class Trace:
    """K scored rounds of R robots. Tensors are [K + 1, R], and row 0 is the state before them.

    Attributes:
        ends: the episode's.
        first_round: the number of rounds before row 0. If none, its parameters mean nothing.
        costs: the true cost of each robot's edges.
        mass, damping, step: the parameters of the round that led to each row.
        time: the sum of the steps so far.
        confined, refused: [K, R] whether the safeguard changed the policy's rate or momentum in
            each round, and whether it replaced the step.
    """

    batch: Batch
    ends: Tensor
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
    """The options of `solve` that a policy is trained under. The defaults are the paper's.

    Attributes:
        safeguard: without it the solver is the paper's, whose messages are exact too.
        gradients: "exact", or "gauss_newton" for the quicker backward pass.
        linear_solver: "cholesky", or the paper's "pcg".
    """

    levels: int = 1
    safeguard: bool = False
    gradients: str = "exact"
    coarse_budget: float = COARSE_BUDGET
    linear_solver: str = "cholesky"

    def __post_init__(self) -> None:
        if self.levels not in (1, 2):
            raise InputError(f"model.solver.levels must be 1 or 2, not {self.levels!r}.")
        if self.gradients not in AUTODIFF:
            raise InputError(f"model.solver.gradients must be one of {', '.join(AUTODIFF)}.")
        if self.linear_solver not in METHODS:
            raise InputError(f"model.solver.linear_solver must be one of {', '.join(METHODS)}.")

    def build(self, policy: Policy, episode: Episode) -> Solver[Any]:
        method = Method(
            levels=self.levels,
            policy=policy,
            robust=episode.spoiled is not None,
            safeguard=self.safeguard,
            quantize=self.safeguard,
            coarse_budget=self.coarse_budget if self.levels == 2 else None,
            rounds=0,  # The caller ends the run.
        )
        return solver_for(
            method,
            lockstep=episode.lockstep,
            bandwidth=episode.links[0].bandwidth,
            numerics=Numerics(AUTODIFF[self.gradients], self.linear_solver),
        )


def unroll(
    policy: Policy, episode: Episode, rounds: int, settings: SolverSettings | None = None
) -> Trace:
    """Run the simplified dynamics: the burn-in without gradients, then `rounds` with them."""
    settings = settings or SolverSettings()
    solver, score = settings.build(policy, episode), AUTODIFF[settings.gradients].edge_costs
    given, batch = episode.batches(solver.reach)
    state = solver.init(given.views, given.start)
    following = rollout(solver, state, Simulator(given.views, episode.links))
    with torch.no_grad():
        for _ in range(episode.burn_in):
            state = next(following)
    states = [state, *islice(following, rounds)]
    steps = [_innermost(each) for each in states]
    none = torch.zeros_like(steps[0].time, dtype=torch.bool)
    return Trace(
        batch=batch,
        ends=device_tensor(episode.ends, batch.views.device),
        first_round=state.round,
        costs=torch.stack([batch.robot_costs(each.estimate, score) for each in states]),
        mass=torch.stack([each.parameters.mass for each in steps]),
        damping=torch.stack([each.parameters.damping for each in steps]),
        step=torch.stack([each.parameters.step for each in steps]),
        time=torch.stack([each.time for each in steps]),
        confined=_confined(steps[1:]),
        refused=torch.stack([none if each.refused is None else each.refused for each in steps[1:]]),
    )


def _innermost(state: State) -> Any:
    return _innermost(state.inner) if isinstance(state, LayerState) else state


@torch.no_grad()
def _confined(steps: Sequence[Any]) -> Tensor:
    def stacked(rounds: list[Parameters]) -> Parameters:
        rows = [torch.stack([each.mass, each.damping, each.step]) for each in rounds]
        return Parameters(*torch.stack(rows, 1))

    asked, given = stacked([x.asked for x in steps]), stacked([x.parameters for x in steps])
    return ~(asked.rate.isclose(given.rate) & asked.momentum.isclose(given.momentum))
