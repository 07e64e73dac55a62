"""Sources that need no data. Their two splits differ only by their random generators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.synthetic import TOPOLOGIES, generate, paths, submap_graph
from deepcord.synthetic.varied import varied_graph
from deepcord.training.source import Request, Source

# A submap of 16 new images repeats one, and its loop closure adds two nodes.
_KEYFRAMES_PER_NODE = 16 / 19
# A hand-held camera's metres between keyframes.
_CAMERA_STEPS = 0.05, 0.3


@dataclass(kw_only=True, eq=False)
class Topologies(Source):
    """The paper's synthetic graphs. The scales are those of `generate`, where 1 is the paper's."""

    topologies: Sequence[str] = TOPOLOGIES
    noise: float = 1.0
    start_noise: float = 1.0
    loop_density: float = 1.0

    def __post_init__(self) -> None:
        if not self.topologies or not set(self.topologies) <= set(TOPOLOGIES):
            raise InputError(
                f"topologies must list some of {', '.join(TOPOLOGIES)}, not {self.topologies!r}."
            )

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        return generate(
            self.topologies[int(random.integers(len(self.topologies)))],
            group=request.group,
            poses=request.poses,
            robots=request.robots,
            seed=int(random.integers(2**63)),
            noise=self.noise,
            start_noise=self.start_noise,
            loop_density=self.loop_density,
        )


class Varied(Source):
    """Graphs whose loop density, noise and weights span orders of magnitude."""

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        seed = int(random.integers(2**63))
        return varied_graph(seed, group=request.group, poses=request.poses, robots=request.robots)


class Submaps(Source):
    """SL(4) submaps along the paths of the paper's five topologies."""

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        shapes = paths.grid, paths.sphere, paths.torus, paths.helix, paths.random_walk
        positions = shapes[random.integers(len(shapes))](keyframe_count(request), False, random)
        return filmed(np.array_split(paths.facing_forward(positions), request.robots), random)


def keyframe_count(request: Request) -> int:
    """How many keyframes give a submap graph of about the requested size."""
    return max(round(request.poses * _KEYFRAMES_PER_NODE), 2 * request.robots)


def filmed(sessions: Sequence[NDArray[np.float64]], random: np.random.Generator) -> FactorGraph:
    """The submap graph of [n_s, 4, 4] paths, shrunk to the steps of a hand-held camera."""
    steps = np.concatenate([np.diff(path[:, :3, 3], axis=0) for path in sessions])
    step = np.exp(random.uniform(*np.log(_CAMERA_STEPS)))
    shrunk = [path.copy() for path in sessions]
    for path in shrunk:
        path[:, :3, 3] *= step / np.linalg.norm(steps, axis=1).mean()
    return submap_graph(shrunk, random)
