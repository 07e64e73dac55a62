"""Run a policy and the baselines on a few fixed problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepcord.evaluation.metrics import Array, gaps
from deepcord.graph import Partition, Problem
from deepcord.network import Links
from deepcord.solvers import Solver, run
from deepcord.solvers.central import Central
from deepcord.solvers.driver import Run

_CENTRAL_TOLERANCE, _CENTRAL_ROUNDS = 1e-10, 100


@dataclass(frozen=True, eq=False)
class Probe:
    """`problems`, each with the central run that gives its optimum, and a horizon of `rounds`."""

    problems: Sequence[Problem]
    references: Sequence[Run]
    rounds: int

    @classmethod
    def of(cls, problems: Sequence[Problem], rounds: int) -> "Probe":
        solver, references = Central(_CENTRAL_TOLERANCE), []
        for problem in problems:
            whole = Partition.contiguous(problem.graph.node_count, 1)
            alone = Problem(problem.graph, whole, problem.start)
            references.append(run(solver, alone, Links(), _CENTRAL_ROUNDS))
        return cls(problems, references, rounds)

    def runs(self, build: Callable[[bool], Solver[Any]], delay: int, drop: float) -> list[Run]:
        """A run on each problem, of the solver that `build` makes for links in lockstep or not."""
        runs = []
        for seed, problem in enumerate(self.problems):
            links = Links(delay=delay, drop=drop if delay else 0.0, seed=seed)
            runs.append(run(build(links.synchronous), problem, links, self.rounds))
        return runs

    def gaps(self, runs: Sequence[Run]) -> Array:
        """[problems, rounds + 1], and infinite from where a run diverged."""
        table = np.full((len(runs), self.rounds + 1), np.inf)
        for row, each, reference in zip(table, runs, self.references, strict=True):
            row[: len(each.costs)] = gaps(each.costs, float(reference.costs[-1]))
        return table
