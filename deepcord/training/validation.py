"""Measure a policy as its users meet it: by the gap that `solve` has left after some rounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.errors import require_count
from deepcord.evaluation.metrics import Array, gaps, geometric_mean
from deepcord.network import Simulator
from deepcord.policy import Policy, tuned_schedule
from deepcord.policy.fixed_gains import tuned_gains
from deepcord.solvers import Solver, rollout
from deepcord.solvers.driver import writer_for
from deepcord.training.episode import Episode, SolverSettings

_ROUNDING = 1e-9


@dataclass(frozen=True)
class ValidationSettings:
    """A policy is validated for `rounds` rounds, with the safeguard or as `--faithful` runs it."""

    rounds: int = 100
    safeguard: bool = True

    def __post_init__(self) -> None:
        require_count("model.validation.rounds", self.rounds, 1)

    def solver(
        self, policy: Policy | None, episode: Episode, trained: SolverSettings
    ) -> Solver[Any]:
        """Without a policy it is the best fixed one for the links, which always has a safeguard."""
        guarded = self.safeguard or policy is None
        if policy is None:
            two_levels, links = trained.levels == 2, episode.links[0]
            policy = (
                tuned_gains(links.delay, links.drop)
                if two_levels
                else tuned_schedule(episode.lockstep)
            )
        settings = SolverSettings(trained.levels, guarded, linear_solver=trained.linear_solver)
        return settings.build(policy, episode)


@dataclass(frozen=True, eq=False)
class Course:
    """K rounds of an episode's T problems, from their starts.

    Attributes:
        gaps: [T, K + 1] which are infinite from where a cost was lost.
        parameters: [K, T, 3] the means of m, d and dt over each team, if a policy steered.
        poses: the last estimates, graph after graph.
        bytes_sent: [T] by each team in all.
    """

    gaps: Array
    parameters: Array | None
    poses: Tensor
    bytes_sent: Array


@torch.no_grad()
def course(solver: Solver[Any], episode: Episode, rounds: int) -> Course:
    """Solve all problems of the episode in one batch, on its device."""
    given, batch = episode.batches(solver.reach)
    state = solver.init(given.views, given.start)
    costs, chosen = [batch.robot_costs(state.estimate)], []
    network = Simulator(given.views, episode.links, writer_for(solver, given, episode.lockstep))
    for state in islice(rollout(solver, state, network), rounds):  # noqa: B020
        costs.append(batch.robot_costs(state.estimate))
        if (last := state.parameters) is not None:
            chosen.append(torch.stack([last.mass, last.damping, last.step]))
    parameters = None
    if chosen:
        sums = batch.sum_by_team(torch.stack(chosen)).numpy(force=True)
        parameters = (sums / np.bincount(batch.views.teams)).swapaxes(1, 2)
    curves = _gap_curves(episode, batch.sum_by_team(torch.stack(costs)))
    sent = np.bincount(batch.views.teams, network.bytes_sent).astype(np.float64)
    return Course(curves, parameters, batch.gather(state.estimate).cpu(), sent)


def _gap_curves(episode: Episode, costs: Tensor) -> Array:
    """[T, K + 1] from [K + 1, T] costs. A gap is infinite from where its cost was lost."""
    curves = []
    for optimum, history in zip(episode.ends[1], costs.numpy(force=True).T, strict=True):
        lost = np.logical_or.accumulate(~np.isfinite(history))
        with np.errstate(all="ignore"):
            curves.append(np.where(lost, np.inf, gaps(history, optimum)))
    return np.array(curves)


def have_diverged(final_gaps: Array) -> Any:
    """Which runs lost their cost, or ended above their start."""
    return ~(final_gaps <= 1 + _ROUNDING)


@dataclass(frozen=True)
class Standing:
    """One solver on one kind of link: the geometric-mean gap, in which a diverged run is 1."""

    gap: float
    diverged: int
    problems: int

    @classmethod
    def of(cls, final_gaps: Sequence[float]) -> "Standing":
        values = np.array(final_gaps)
        diverged = have_diverged(values)
        return cls(geometric_mean(np.where(diverged, 1, values)), int(diverged.sum()), len(values))


Standings = Mapping[str, Standing]


def mean_gap(standings: Standings) -> float:
    return geometric_mean([standing.gap for standing in standings.values()])


def score(policy: Standings, untrained: Standings) -> float:
    """Below 1 only if the policy has beaten its start, and is worse on no kind of link.

    It is then the geometric mean of the gaps' ratios. Otherwise it is the worst ratio, or 1 plus
    the share of problems that newly diverge.
    """
    pairs = [(policy[links], untrained[links]) for links in policy]
    ratios = [now.gap / before.gap for now, before in pairs]
    losses = [1 + (now.diverged - before.diverged) / now.problems for now, before in pairs]
    worst = max(*ratios, *losses)
    return worst if worst > 1 else math.prod(ratios) ** (1 / len(ratios))
