"""Robots that drive through a grid of streets at the same time, and close loops as they go."""

import math
from dataclasses import replace
from string import ascii_letters

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from deepcord.costs import Factors, cost_of
from deepcord.costs.information import with_information
from deepcord.costs.kinds.base import turning_axes
from deepcord.errors import InputError, require_count
from deepcord.graph import FactorGraph
from deepcord.groups import Group, group_named
from deepcord.synthetic.measurements import MAX_ROBOTS, lettered_names, symbol_keys
from deepcord.synthetic.paths import Points, facing_forward

# In metres. A robot takes one stride a second.
_STRIDE, _BLOCK, _LANE, _HILLS, _REACH = 2.0, 40.0, 0.8, 2.0, 4.0
_BLOCKS_A_ROBOT, _STEPS_A_BLOCK, _CORNER_STEPS = 2.25, 80, 5
_CLOSURE_CHANCE, _SHORTEST_LOOP = 0.5, 20
# Standard deviations in radians and metres.
_ODOMETRY, _CLOSURE, _PRIOR, _OUTLIER = (0.005, 0.03), (0.02, 0.15), (1e-3, 1e-2), (0.5, 4.0)
_ANISOTROPY = 3.0
# Shear and perspective act on whole trajectories, so real front ends hold them far more tightly.
_NON_RIGID = 0.02


def mission(
    *,
    group: Group | str = "SE3",
    poses: int = 800,
    robots: int = 4,
    seed: int = 0,
    noise: float = 1.0,
    loop_density: float = 1.0,
    outliers: float = 0.0,
) -> tuple[FactorGraph, NDArray[np.bool_]]:
    """A graph with times, priors and full covariances, and [m] which of its edges are false.

    The town grows with the team. A closure goes from the pose that finds it to an earlier one.

    Args:
        poses: of the whole team.
        outliers: the share of the closures that are false.
    """
    require_count("robots", robots, 1)
    require_count("poses", poses, 2 * robots)
    require_count("seed", seed, 0)
    if robots > MAX_ROBOTS or not (0 < noise < math.inf and 0 <= loop_density < math.inf):
        raise InputError(f"give at most {MAX_ROBOTS} robots, and a finite noise and loop density.")
    if not 0 <= outliers <= 1:
        raise InputError(f"outliers must be a share from 0 to 1, not {outliers}.")
    group = group_named(group) if isinstance(group, str) else group
    rng, steps = np.random.default_rng(seed), poses // robots
    blocks = max(1, round(math.sqrt(robots * min(_BLOCKS_A_ROBOT, steps / _STEPS_A_BLOCK))))
    paths = [facing_forward(_drive(steps, blocks, group.space_dim, rng)) for _ in range(robots)]
    truth = group.from_rigid(torch.from_numpy(np.concatenate(paths)))
    count, nodes = len(truth), np.arange(len(truth))
    owners, times = np.divmod(nodes, steps)
    closures = _closures(group.positions(truth).numpy(), owners, times, loop_density, rng)
    parts = [
        (np.column_stack([count + np.arange(robots), nodes[times == 0]]), _PRIOR),
        (np.column_stack([nodes - 1, nodes])[times > 0], _ODOMETRY),
        (closures, _CLOSURE),
    ]
    edges = torch.from_numpy(np.concatenate([ends for ends, _ in parts]))
    roots = noise * np.concatenate([_roots(group, len(ends), *sizes, rng) for ends, sizes in parts])
    false = (rng.random(len(edges)) < outliers) & (np.arange(len(edges)) >= count)
    spread = np.where(false[:, None, None], _roots(group, len(edges), *_OUTLIER, rng), roots)
    errors = torch.from_numpy(spread @ rng.standard_normal((len(edges), group.dof, 1)))[..., 0]
    truth = torch.cat([truth, group.identity(robots)])
    measured = group.retract(group.between(*truth[edges.T]), errors)
    factors = Factors(
        group, edges, measured, truth.new_ones(len(edges), cost_of(group).weight_count)
    )
    # A name of one letter fits JRL.
    names = (
        tuple(sorted(ascii_letters[:robots]))
        if robots <= len(ascii_letters)
        else lettered_names(robots)
    )
    seconds = np.append(times, np.zeros(robots, np.int64))
    anchors = np.array(range(2**64 - robots, 2**64), np.uint64)
    graph = FactorGraph(
        keys=np.concatenate([*(symbol_keys(name, steps) for name in names), anchors]),
        factors=with_information(factors, torch.from_numpy(np.linalg.inv(roots @ roots.mT)))[0],
        fixed=np.arange(len(truth)) >= count,
        robots=np.append(owners, np.arange(robots)),
        robot_names=names,
        ground_truth=truth,
        anchor_count=robots,
    )
    stamps, nanoseconds = seconds.astype(np.float64), (10**9 * seconds).astype(np.uint64)
    return replace(graph, stamps=stamps, nanoseconds=nanoseconds), false


def _drive(steps: int, blocks: int, dimension: int, rng: np.random.Generator) -> Points:
    """From crossing to crossing at random, never turning back, and with rounded corners."""
    route = [rng.integers(blocks + 1, size=2)] * 2
    while (len(route) - 3) * _BLOCK < steps * _STRIDE:
        ahead = route[-1] + np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        ahead = ahead[((ahead >= 0) & (ahead <= blocks)).all(1) & (ahead != route[-2]).any(1)]
        route.append(rng.choice(ahead))
    along = rng.random() + np.arange(steps) * _STRIDE / _BLOCK
    flat = [np.interp(along, np.arange(len(route) - 1), axis) for axis in np.array(route[1:]).T]
    x, y = uniform_filter1d(_BLOCK * np.array(flat), _CORNER_STEPS, mode="nearest")
    x, y = np.array([x, y]) + rng.normal(0, _LANE, (2, 1))
    return np.column_stack(
        [x, y, _HILLS * np.sin(x / _BLOCK) * np.cos(y / _BLOCK) * (dimension - 2)]
    )


def _closures(
    positions: Points,
    owners: NDArray[np.int64],
    times: NDArray[np.int64],
    density: float,
    rng: np.random.Generator,
) -> NDArray[np.int64]:
    tree, found = KDTree(positions), []
    for pose in np.flatnonzero(rng.random(len(times)) < _CLOSURE_CHANCE * density):
        near = np.array(tree.query_ball_point(positions[pose], _REACH, return_sorted=True))
        ages = times[pose] - times[near]
        if len(near := near[ages > _SHORTEST_LOOP * (owners[near] == owners[pose])]):
            found.append((pose, rng.choice(near)))
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def _roots(
    group: Group, count: int, turn: float, shift: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    """[count, dof, dof] roots of covariances, each stretched along random axes."""
    rigid = group.twist(*torch.eye(6, dtype=torch.float64).split(3, dim=1)).numpy()
    if group.dof <= len(rigid):
        base = np.diag(np.where(turning_axes(group), turn, shift))
    else:
        rest = np.eye(group.dof) - np.linalg.pinv(rigid) @ rigid
        base = rigid.T * np.repeat([turn, shift], 3) @ np.linalg.pinv(rigid).T
        base += _NON_RIGID * turn * rest
    axes = np.linalg.qr(rng.standard_normal((count, group.dof, group.dof)))[0]
    stretches = _ANISOTROPY ** rng.uniform(-0.5, 0.5, (count, 1, group.dof))
    return base @ (axes * stretches)
