"""Run a policy and the baselines on a few fixed problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepcord.graph import Problem
from deepcord.network import Links
from deepcord.solvers import Solver
from deepcord.training import Episode
from deepcord.training.validation import Course, course

Build = Callable[[Episode], Solver[Any]]


@dataclass(frozen=True, eq=False)
class Probe:
    """`problems`, solved for `rounds` on links of each of the `delays`, which lose `drop`."""

    problems: Sequence[Problem]
    rounds: int
    delays: Sequence[int]
    drop: float

    def courses(self, build: Build) -> dict[int, Course]:
        """By delay, of the solver that `build` makes for an episode."""
        return {delay: self._course(build, delay) for delay in self.delays}

    def _course(self, build: Build, delay: int) -> Course:
        """A batch is on one group, so the problems come group by group, the first one first."""
        by_group: dict[str, list[tuple[Problem, Links]]] = {}
        for seed, problem in enumerate(self.problems):
            links = Links(delay=delay, drop=self.drop if delay else 0.0, seed=seed)
            by_group.setdefault(problem.graph.group.name, []).append((problem, links))
        columns = (zip(*pairs, strict=True) for pairs in by_group.values())
        episodes = [Episode(problems, links) for problems, links in columns]
        parts = [course(build(episode), episode, self.rounds) for episode in episodes]
        chosen = [part.parameters for part in parts if part.parameters is not None]
        return Course(
            np.concatenate([part.gaps for part in parts]),
            np.concatenate(chosen, axis=1) if chosen else None,
            parts[0].poses[: self.problems[0].graph.node_count],
            np.concatenate([part.bytes_sent for part in parts]),
        )
