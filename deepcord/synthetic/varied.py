"""Graphs as unlike one another as recorded ones are, for choosing constants and training policies.

The paper's five recipes share one noise model and a few loop densities. Recorded graphs differ by
orders of magnitude in both, revisit places in long stretches, and carry weights that are guesses.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.costs import Factors, cost_of
from deepcord.graph import FactorGraph, Partition
from deepcord.groups import Group, group_named
from deepcord.synthetic import paths
from deepcord.synthetic.loop_closures import LoopRule, chance_for
from deepcord.synthetic.measurements import graph_from_trajectories

Array = NDArray[np.float64]

_HEADINGS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def varied_graph(seed: int, *, group: Group | str, poses: int, robots: int) -> FactorGraph:
    """A made-up path, half of the time through streets, measured by `varied_measurements`."""
    group = group_named(group) if isinstance(group, str) else group
    rng = np.random.default_rng(seed)
    shapes = [paths.grid, paths.sphere, paths.torus, paths.helix, paths.random_walk]
    path = _streets if rng.random() < 0.5 else shapes[rng.integers(len(shapes))]
    positions = path(poses, group.space_dim == 2, rng)
    truth = paths.facing_forward(positions * _log_uniform(rng, 0.3, 3) / _stride(positions))
    cuts = np.flatnonzero(np.diff(Partition.contiguous(poses, robots).owners)) + 1
    return varied_measurements(np.split(truth, cuts), rng, group)


def varied_measurements(
    trajectories: Sequence[Array], rng: np.random.Generator, group: Group
) -> FactorGraph:
    """A graph over [n_r, 4, 4] true trajectories, with a random loop density, noise and weights."""
    positions = np.concatenate(trajectories)[:, :3, 3]
    stride = _stride(positions)
    radius = stride * rng.uniform(1.1, 3.0)
    chance = chance_for(_log_uniform(rng, 0.03, 3) * len(positions), positions, radius)
    graph = graph_from_trajectories(
        trajectories, LoopRule(radius, chance, chance), rng, group=group
    )
    assert graph.ground_truth is not None

    edges = graph.factors.edges
    odometry = (edges[:, 1] - edges[:, 0] == 1).numpy()
    spread = np.exp(rng.uniform(0, 0.6) * rng.standard_normal(len(edges)))
    level = torch.from_numpy(np.where(odometry, 1, _log_uniform(rng, 0.7, 4)) * spread)
    rotation = level * _log_uniform(rng, 0.001, 0.02)
    translation = level * stride * _log_uniform(rng, 0.005, 0.08)
    angular, linear = torch.from_numpy(rng.standard_normal((2, len(edges), 3)))
    errors = group.twist(rotation[:, None] * angular, translation[:, None] * linear)
    measured = group.retract(group.between(*graph.factors.ends(graph.ground_truth)), errors)
    weights = cost_of(group).weights_from_sigmas(rotation * _log_uniform(rng, 0.5, 10), translation)
    return replace(graph, factors=Factors(group, edges, measured, weights))


def _streets(count: int, planar: bool, rng: np.random.Generator) -> Array:
    """[count, 3] a drive through a square town, sized so that some streets are driven again."""
    block = int(_log_uniform(rng, 2, max(3, count / 30)))
    turns = count // block + 2
    side = max(2, round(np.sqrt(turns) * rng.uniform(0.3, 0.9)))
    corners, heading = [rng.integers(side + 1, size=2)], 0
    while len(corners) < turns:
        turned = (heading + rng.choice([0, 0, 1, 3])) % 4
        corner = corners[-1] + _HEADINGS[turned]
        if ((corner >= 0) & (corner <= side)).all():
            corners.append(corner)
            heading = turned
    bent = np.array(corners) @ [side + 1, 1]
    town = rng.normal(0, [0.15, 0.15, 0 if planar else 0.05], ((side + 1) ** 2, 3))
    places = block * (np.pad(np.array(corners), ((0, 0), (0, 1))) + town[bent])
    along = np.arange(count) / block
    positions = np.stack([np.interp(along, np.arange(turns), axis) for axis in places.T], axis=1)
    return positions + rng.normal(0, [0.05, 0.05, 0 if planar else 0.02], positions.shape)


def _stride(positions: Array) -> float:
    return max(float(np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1))), 1e-6)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
