"""The paper's five families of synthetic graphs."""

import numpy as np

from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.groups import Group, group_named
from deepcord.synthetic import paths
from deepcord.synthetic.loop_closures import LoopRule
from deepcord.synthetic.measurements import MAX_ROBOTS, graph_from_trajectories
from deepcord.synthetic.sensors import with_sensors

MAX_POSES = 2_000_000
_MOST_ANISOTROPY = 1000


def _close_and_many(rng: np.random.Generator) -> LoopRule:
    return LoopRule(radius=1.4, intra_probability=0.2, inter_probability=0.3)


def _far_and_few(rng: np.random.Generator) -> LoopRule:
    radius = rng.uniform(6.5, 7.5)
    return LoopRule(radius, intra_probability=1, inter_probability=1, intra_cap=15, inter_cap=3)


_RECIPES = {
    "grid": (paths.grid, _close_and_many),
    "sphere": (paths.sphere, _far_and_few),
    "torus": (paths.torus, _far_and_few),
    "helix": (paths.helix, _close_and_many),
    "random_walk": (paths.random_walk, _far_and_few),
}
TOPOLOGIES = tuple(_RECIPES)


def generate(
    topology: str = "grid",
    *,
    group: Group | str = "SE3",
    poses: int = 500,
    robots: int = 4,
    seed: int = 0,
    noise: float = 1.0,
    start_noise: float = 1.0,
    loop_density: float = 1.0,
    anisotropy: float = 1.0,
    landmarks: int = 0,
    ranges: int = 0,
) -> FactorGraph:
    """A connected graph with named robots, its `ground_truth`, and a perturbed start as `poses`.

    Args:
        topology: "grid", "sphere", "torus", "helix" or "random_walk".
        group: "SE2", "SE3", "Sim3" or "SL4".
        poses: the length of the whole path, which is cut into one stretch for each robot.
        noise: multiplies the measurements' standard deviations, 0.05 m and 0.02 rad a metre.
        start_noise: multiplies those of the start, 0.5 m and 0.2 rad.
        loop_density: multiplies the probabilities and caps of the loop closures.
        anisotropy: the largest ratio between an edge's deviations in different directions.
        landmarks, ranges: how many. These three each select the full model.
    """
    if topology not in _RECIPES:
        raise InputError(
            f"there is no topology called {topology!r}. Choose one of {', '.join(TOPOLOGIES)}."
        )
    limits = (
        ("poses", poses, 2, MAX_POSES),
        ("robots", robots, 1, MAX_ROBOTS),
        ("landmarks", landmarks, 0, MAX_POSES),
        ("ranges", ranges, 0, MAX_POSES),
    )
    if not 1 <= anisotropy <= _MOST_ANISOTROPY:
        raise InputError(f"anisotropy must be from 1 to {_MOST_ANISOTROPY}, not {anisotropy}.")
    for name, value, least, most in limits:
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {value}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed}.")
    group = group_named(group) if isinstance(group, str) else group
    owners = Partition.contiguous(poses, robots).owners
    path, rule = _RECIPES[topology]
    rng = np.random.default_rng(seed)
    truth = paths.facing_forward(path(poses, group.space_dim == 2, rng))
    graph = graph_from_trajectories(
        np.split(truth, np.flatnonzero(np.diff(owners)) + 1),
        rule(rng),
        rng,
        group=group,
        noise=noise,
        start_noise=start_noise,
        loop_density=loop_density,
    )
    if anisotropy == 1 and not (landmarks or ranges):
        return graph
    return with_sensors(
        graph, rng, anisotropy=anisotropy, landmarks=landmarks, ranges=ranges, noise=noise
    )
