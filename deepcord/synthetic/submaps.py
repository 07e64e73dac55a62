"""Simulated SL(4) problems, by the measurement model of VGGT-SLAM 2.0.

A session is cut into submaps that share one image, and every image has a node in each submap that
holds it. A submap has a scale of its own, and each node a slightly wrong calibration K. Edges
inside a submap are rigid, in its scale. The two nodes of a shared image are joined by
K_u^-1 K_v diag(s, s, s, 1). A loop closure is a submap of two images: 2 nodes and 3 edges.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, checks
from deepcord.graph.starts import perturbed, tree_start
from deepcord.groups import SE3, SL4
from deepcord.synthetic.measurements import MAX_ROBOTS, lettered_names, symbol_keys

Indices = NDArray[np.int64]

# VGGT-SLAM's: the new images of a submap, and the weight of a deviation of 0.05.
_SUBMAP_SIZE, _OMEGA = 16, 400.0
# The paper's deviations of the start.
_START_ROTATION, _START_TRANSLATION = 0.2, 0.1
# Ours, since no error of the front end is published. Scales and focal lengths are logarithms.
_SCALE_SPREAD, _SCALE_ERROR = 0.2, 0.02
_FOCAL_ERROR, _CENTRE_ERROR = 0.01, 0.005
_ROTATION_ERROR, _TRANSLATION_PER_METRE = 0.01, 0.03


def submap_graph(
    trajectories: Sequence[ArrayLike],
    rng: np.random.Generator,
    *,
    loops: int | None = None,
    submap_size: int = _SUBMAP_SIZE,
    noise: float = 1.0,
    start_noise: float = 1.0,
) -> FactorGraph:
    """A connected SL(4) graph with a robot for each session, and its `ground_truth`.

    Its `poses` are a spanning tree's, with every session but the first then moved as a whole.

    Args:
        trajectories: each session's true SE(3) keyframes, [n_s, 4, 4], in one common frame.
        loops: how many loop closures, if the keyframes allow it. By default one for each submap.
        submap_size: how many images a submap adds to the one that it shares.
        noise: multiplies the measurements' errors. At 0 the ground truth has no cost.
        start_noise: multiplies the sessions' displacements of 0.2 rad and 0.1 m on each axis.
    """
    for name, value in {"noise": noise, "start_noise": start_noise}.items():
        if not (math.isfinite(value) and value >= 0):
            raise InputError(f"{name} must be a finite number from 0, not {value}.")
    if submap_size < 1:
        raise InputError(f"submap_size must be at least 1, not {submap_size}.")
    if not 1 <= len(trajectories) <= MAX_ROBOTS:
        raise InputError(f"give 1 to {MAX_ROBOTS} trajectories, not {len(trajectories)}.")
    paths = [_checked(path) for path in trajectories]
    cameras = torch.cat(paths)
    sessions = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    submaps = [
        images[first : first + submap_size + 1]
        for images in (np.flatnonzero(sessions == session) for session in range(len(paths)))
        for first in range(0, len(images) - 1, submap_size)
    ]
    count = len(submaps) if loops is None else loops
    submaps += list(_loop_closures(cameras, sessions, count, submap_size, rng))
    # A loop closure belongs to the session that queried, and its nodes follow that session's own.
    submaps.sort(key=lambda images: sessions[images[0]])

    image = np.concatenate(submaps)
    submap = np.repeat(np.arange(len(submaps)), [len(images) for images in submaps])
    owners = sessions[[images[0] for images in submaps]][submap]
    scales = torch.from_numpy(rng.normal(0.0, _SCALE_SPREAD, len(submaps))[submap]).exp()
    names = lettered_names(len(paths))
    graph = FactorGraph(
        keys=np.concatenate(list(map(symbol_keys, names, np.bincount(owners).tolist()))),
        factors=_measure(cameras[image], scales, *_edges(image, submap), noise, rng),
        fixed=np.zeros(len(image), dtype=bool),
        robots=owners,
        robot_names=names,
        ground_truth=_unit(cameras[image] @ _scaling(scales)),
    )
    tree = tree_start(graph)
    deviations = start_noise * _START_ROTATION, start_noise * _START_TRANSLATION
    start = perturbed(SL4, tree, *deviations, int(rng.integers(2**63)), Partition.of(graph))
    start[owners == 0] = tree[owners == 0]
    return replace(graph, poses=start)


def simulated_sessions(
    poses: ArrayLike,
    *,
    nodes: int,
    edges: int,
    sessions: int = 4,
    seed: int = 0,
    noise: float = 1.0,
    start_noise: float = 1.0,
) -> FactorGraph:
    """The `submap_graph` of one SE(3) trajectory [n, 4, 4], with about these many nodes and edges.

    Keyframes are evenly spaced in motion, and are cut into `sessions` consecutive stretches.
    """
    path = _checked(poses)
    if sessions < 1 or seed < 0:
        raise InputError("there must be at least 1 session, and the seed cannot be negative.")
    loops = edges - nodes + sessions
    chained = nodes - 2 * loops
    if loops < sessions - 1 or chained < 2 * sessions:
        raise InputError(
            f"{nodes} nodes and {edges} edges cannot make {sessions} connected sessions. Each "
            "needs 2 nodes, and each loop closure takes 2 nodes and 3 edges. Ask for more nodes, "
            "and for at least nodes - 1 edges but well under 1.5 times as many."
        )
    shares = (chained + np.arange(sessions)) // sessions
    # Every submap but a session's first repeats one image.
    bounds = np.cumsum([0, *(shares - (shares - 1) // (_SUBMAP_SIZE + 1))])
    keyframes = path[_keyframes(path, int(bounds[-1]))]
    stretches = [keyframes[first:last] for first, last in pairwise(bounds)]
    rng = np.random.default_rng(seed)
    return submap_graph(stretches, rng, loops=loops, noise=noise, start_noise=start_noise)


def _checked(trajectory: ArrayLike) -> Tensor:
    path = np.asarray(trajectory, dtype=np.float64)
    if path.shape[1:] != (4, 4) or len(path) < 2:
        raise InputError("each trajectory must have shape (n, 4, 4) with n at least 2.")
    return checks.elements(SE3, path, len(path), "trajectories")


def _viewpoints(cameras: Tensor) -> NDArray[np.float64]:
    """[n, 12] points whose distances count a small turn of one radian as one metre."""
    return torch.cat([cameras[:, :3, 3], cameras[:, :3, :3].flatten(1) / math.sqrt(2)], 1).numpy()


def _keyframes(path: Tensor, count: int) -> Indices:
    if count > len(path):
        raise InputError(
            f"the trajectory has {len(path)} poses, but {count} keyframes are needed. "
            "Ask for fewer nodes."
        )
    steps = np.linalg.norm(np.diff(_viewpoints(path), axis=0), axis=1)
    travelled = np.concatenate([[0.0], steps.cumsum()])
    nearest = np.searchsorted(travelled, np.linspace(0, travelled[-1], count))
    # Across a gap in the recording several fall on one pose, and are moved to the next ones.
    ranks = np.arange(count)
    return np.maximum.accumulate(nearest - ranks).clip(0, len(path) - count) + ranks


def _loop_closures(
    cameras: Tensor, sessions: Indices, count: int, recent: int, rng: np.random.Generator
) -> Indices:
    """[count, 2] images, and the most alike of those before them, the `recent` ones excepted."""
    if count < sessions[-1]:
        raise InputError(f"joining the sessions takes {sessions[-1]} loops. Ask for that many.")
    points, firsts = _viewpoints(cameras), np.searchsorted(sessions, sessions)

    def retrieve(query: int, before: int) -> tuple[float, int, int]:
        distances = np.linalg.norm(points[:before] - points[query], axis=1)
        return distances.min(), query, int(distances.argmin())

    bridges = [
        min(retrieve(query, first) for query in np.flatnonzero(firsts == first).tolist())
        for first in np.unique(firsts)[1:]
    ]
    taken = {query for _, query, _ in bridges}
    limits = enumerate(np.maximum(firsts, np.arange(len(points)) - recent).tolist())
    others = sorted(retrieve(q, before) for q, before in limits if before and q not in taken)
    # The very best would crowd into one revisit, so draw from twice as many.
    wanted = count - len(bridges)
    drawn = [others[k] for k in rng.permutation(min(2 * wanted, len(others)))[:wanted]]
    return np.array([match[1:] for match in bridges + drawn], dtype=np.int64).reshape(-1, 2)


def _edges(image: Indices, submap: Indices) -> tuple[Tensor, Tensor]:
    """Consecutive nodes of a submap [i, 2], and each image's first node with its others [j, 2]."""
    steps = np.flatnonzero(submap[:-1] == submap[1:])
    originals = np.unique(image, return_index=True)[1][image]
    copies = np.flatnonzero(originals != np.arange(len(image)))
    inside, shared = np.c_[steps, steps + 1], np.c_[originals[copies], copies]
    return torch.from_numpy(inside), torch.from_numpy(shared)


def _measure(
    cameras: Tensor,
    scales: Tensor,
    inside: Tensor,
    shared: Tensor,
    noise: float,
    rng: np.random.Generator,
) -> Factors:
    def errors(deviation: float, *shape: int) -> Tensor:
        return torch.from_numpy(noise * deviation * rng.standard_normal(shape))

    u, v = inside.T
    motions = SE3.between(cameras[u], cameras[v])
    motions[:, :3, 3] /= scales[u, None]
    lengths = motions[:, :3, 3].norm(dim=1, keepdim=True)
    angular, linear = errors(_ROTATION_ERROR, len(u), 3), errors(_TRANSLATION_PER_METRE, len(u), 3)
    motions = SE3.retract(motions, SE3.twist(angular, lengths * linear))

    calibrations = SL4.identity(len(cameras))
    calibrations[:, [0, 1], [0, 1]] = errors(_FOCAL_ERROR, len(cameras), 2).exp()
    calibrations[:, :2, 2] = errors(_CENTRE_ERROR, len(cameras), 2)
    u, v = shared.T
    ratios = scales[v] / scales[u] * errors(_SCALE_ERROR, len(u)).exp()
    changes = _unit(torch.linalg.solve(calibrations[u], calibrations[v]) @ _scaling(ratios))

    edges = torch.cat([inside, shared])
    weights = motions.new_full((len(edges), 1), _OMEGA)
    return Factors(SL4, edges, torch.cat([motions, changes]), weights)


def _scaling(scales: Tensor) -> Tensor:
    return torch.diag_embed(torch.stack([scales, scales, scales, torch.ones_like(scales)], 1))


def _unit(matrices: Tensor) -> Tensor:
    """Scaled to determinant 1. `SL4.normalize` might also flip the sign."""
    determinants: Tensor = torch.linalg.det(matrices)
    return matrices / determinants[:, None, None] ** 0.25
