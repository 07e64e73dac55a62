"""From the robots' true trajectories to the noisy graph that they would have recorded."""

import math
from collections.abc import Sequence
from itertools import product
from string import ascii_lowercase

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.costs import Factors, cost_of
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, checks
from deepcord.groups import SE3, Group, group_named
from deepcord.synthetic.loop_closures import LoopRule, sample_edges

# The paper's standard deviations: of a measurement for each metre of its edge, and of the start.
_ROTATION_PER_METRE, _TRANSLATION_PER_METRE = 0.02, 0.05
_START_ROTATION, _START_TRANSLATION = 0.2, 0.5
# Ours. Without the limits, poses that coincide would get an infinite weight, and a long bridge a
# rotation that wraps around.
_NON_RIGID_PER_METRE = 0.002
_SHORTEST, _LONGEST_FOR_ROTATION = 0.1, 15.0

MAX_ROBOTS = len(ascii_lowercase) ** 2


def graph_from_trajectories(
    trajectories: Sequence[ArrayLike],
    rule: LoopRule,
    rng: np.random.Generator,
    *,
    group: Group | str = "SE3",
    noise: float = 1.0,
    start_noise: float = 1.0,
    loop_density: float = 1.0,
) -> FactorGraph:
    """A connected graph with named robots, its `ground_truth`, and a perturbed start as `poses`.

    Args:
        trajectories: each robot's true SE(3) poses, [n_r, 4, 4], in one common frame.
        rule: which pairs of poses become loop closures.
        noise: multiplies the measurements' standard deviations. At 0 they are exact, and weighted
            as at 1.
        start_noise: multiplies the standard deviations of the start.
        loop_density: multiplies the rule's probabilities and caps.
    """
    scales = {"noise": noise, "start_noise": start_noise, "loop_density": loop_density}
    for name, value in scales.items():
        if not (math.isfinite(value) and value >= 0):
            raise InputError(f"{name} must be a finite number from 0, not {value}.")
    group = group_named(group) if isinstance(group, str) else group
    paths = [np.asarray(path, dtype=np.float64) for path in trajectories]
    if any(path.shape[1:] != (4, 4) or not len(path) for path in paths):
        raise InputError("each trajectory must have shape (n, 4, 4) with n at least 1.")
    sizes = [len(path) for path in paths]
    if not 1 <= len(sizes) <= MAX_ROBOTS or sum(sizes) < 2:
        raise InputError(f"give 1 to {MAX_ROBOTS} trajectories, with at least 2 poses in all.")

    rigid = checks.elements(SE3, np.concatenate(paths), sum(sizes), "trajectories")
    truth = group.from_rigid(rigid)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    edges = sample_edges(group.positions(truth).numpy(), owners, rule, loop_density, rng)
    factors = _measure(group, truth, torch.from_numpy(edges), noise, rng)
    ones = truth.new_ones(len(truth))
    offsets = _rigid_noise(group, _START_ROTATION * ones, _START_TRANSLATION * ones, rng)
    names = lettered_names(len(sizes))
    return FactorGraph(
        keys=np.concatenate(
            [symbol_keys(name, size) for name, size in zip(names, sizes, strict=True)]
        ),
        factors=factors,
        fixed=np.zeros(len(truth), dtype=bool),
        poses=group.retract(truth, start_noise * offsets),
        robots=owners,
        robot_names=names,
        ground_truth=truth,
    )


def _measure(
    group: Group, truth: Tensor, edges: Tensor, noise: float, rng: np.random.Generator
) -> Factors:
    relative = group.between(truth[edges[:, 0]], truth[edges[:, 1]])
    lengths = group.positions(relative).norm(dim=1).clamp(min=_SHORTEST)
    capped = lengths.clamp(max=_LONGEST_FOR_ROTATION)
    rotation, translation = _ROTATION_PER_METRE * capped, _TRANSLATION_PER_METRE * lengths
    errors = _rigid_noise(group, rotation, translation, rng)
    errors += _non_rigid_noise(group, _NON_RIGID_PER_METRE * capped, rng)
    nominal = noise or 1.0
    weights = cost_of(group).weights_from_sigmas(nominal * rotation, nominal * translation)
    return Factors(group, edges, group.retract(relative, noise * errors), weights)


def _rigid_noise(
    group: Group, rotation: Tensor, translation: Tensor, rng: np.random.Generator
) -> Tensor:
    """[m, dof] Gaussian twists with these [m] standard deviations on each axis."""
    angular, linear = torch.from_numpy(rng.standard_normal((2, len(rotation), 3)))
    return group.twist(rotation[:, None] * angular, translation[:, None] * linear)


def _non_rigid_noise(group: Group, sigma: Tensor, rng: np.random.Generator) -> Tensor:
    """[m, dof] Gaussian twists orthogonal to every rigid motion: scale, shear and perspective."""
    rigid = group.twist(*torch.eye(6, dtype=torch.float64).split(3, dim=1))
    draws = torch.from_numpy(rng.standard_normal((len(sigma), group.dof)))
    return sigma[:, None] * (draws - draws @ torch.linalg.pinv(rigid) @ rigid)


def lettered_names(count: int) -> tuple[str, ...]:
    """a, b, c and so on, or aa, ab, ac when one letter is not enough."""
    length = 1 if count <= len(ascii_lowercase) else 2
    return tuple(map("".join, product(ascii_lowercase, repeat=length)))[:count]


def symbol_keys(name: str, count: int) -> NDArray[np.uint64]:
    """GTSAM symbols, labelled if the name has a second letter: the name fills the top bytes."""
    prefix = int.from_bytes(name.encode().ljust(8, b"\0"), "big")
    return np.uint64(prefix) + np.arange(count, dtype=np.uint64)
