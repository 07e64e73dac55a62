"""Training problems from the generated topologies."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import Partition, Problem
from deepcord.groups import group_named
from deepcord.synthetic import generate


class SyntheticProblems:
    """Generated graphs, each started at its perturbed poses.

    Args:
        topologies: the names to choose among, uniformly.
        poses, robots: the least and the greatest number, between which each graph's is drawn.
        noise, start_noise, loop_density: as in `generate`, where 1 is the paper's value.
    """

    def __init__(
        self,
        group: str,
        topologies: Sequence[str],
        poses: Sequence[int],
        robots: Sequence[int],
        noise: float = 1.0,
        start_noise: float = 1.0,
        loop_density: float = 1.0,
    ) -> None:
        if isinstance(topologies, str) or not topologies:
            raise InputError(f"topologies must be a list such as [grid,torus], not {topologies!r}.")
        self._group = group_named(group)
        self._topologies = list(topologies)
        self._poses, self._robots = _bounds(poses, "poses"), _bounds(robots, "robots")
        self._scales = {"noise": noise, "start_noise": start_noise, "loop_density": loop_density}

    def draw(self, random: np.random.Generator, validation: bool) -> Problem:
        """Both splits come from one distribution. Their generators keep them apart."""
        graph = generate(
            self._topologies[random.integers(len(self._topologies))],
            group=self._group,
            poses=int(random.integers(*self._poses, endpoint=True)),
            robots=int(random.integers(*self._robots, endpoint=True)),
            seed=int(random.integers(2**63)),
            **self._scales,
        )
        return Problem(graph, Partition.of(graph), cast(Tensor, graph.poses))


def _bounds(given: Sequence[int], name: str) -> tuple[int, int]:
    match given:
        case [int(least), int(greatest)] if 1 <= least <= greatest:
            return least, greatest
    raise InputError(f"{name} must be [least,greatest], two positive integers, not {given!r}.")
