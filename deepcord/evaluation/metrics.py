"""Scores of a cost history and of a map."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from torch import Tensor

from deepcord.graph.alignment import rigidly_aligned
from deepcord.groups import Group

Array = NDArray[np.float64]

GAP_FLOOR = 1e-8
_ROUNDING = 1e-12


def gaps(costs: ArrayLike, optimum: float) -> Array:
    """[K + 1] (cost - optimum) / (first cost - optimum), no lower than `GAP_FLOOR`."""
    excess = np.asarray(costs, dtype=np.float64) - optimum
    rounding = _ROUNDING * (1 + optimum)
    # A start that is already optimal has no gap to close, and must not be divided by.
    return np.maximum(np.where(excess > rounding, excess, 0) / max(excess[0], rounding), GAP_FLOOR)


def within_gap(target: float, optimum: float) -> Callable[[float, float], bool]:
    """Tells from a run's first and last cost whether its gap is at most `target`."""
    return lambda first, last: bool(gaps([first, last], optimum)[-1] <= target)


def geometric_mean(values: ArrayLike) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(values).mean()))


def rounds_to_gap(history: Array, target: float) -> int | None:
    """The first round whose gap is at most `target`, if there is one."""
    reached = np.flatnonzero(history <= target)
    return int(reached[0]) if len(reached) else None


def cloud_distances(cloud: Array, reference: Array) -> tuple[float, float, float]:
    """Accuracy, completion and Chamfer distance of [n, d] points against [m, d] points.

    These are the mean distance to the nearest reference point, the mean distance back, and the
    mean of the two.
    """
    accuracy = float(KDTree(reference).query(cloud)[0].mean())
    completion = float(KDTree(cloud).query(reference)[0].mean())
    return accuracy, completion, (accuracy + completion) / 2


def map_distances(group: Group, poses: Tensor, reference: Tensor) -> tuple[float, float, float]:
    """`cloud_distances` of the maps that two [n, size, size] estimates make, rigidly aligned."""
    cloud, target = _map(group, poses), _map(group, reference)
    if not (cloud.isfinite().all() and target.isfinite().all()):
        return np.inf, np.inf, np.inf
    return cloud_distances(rigidly_aligned(cloud, target).numpy(), target.numpy())


def _map(group: Group, poses: Tensor) -> Tensor:
    """A graph holds no points, so each node gets a lattice 1 to 2 m along its last axis."""
    side = torch.linspace(-0.5, 0.5, 4, dtype=torch.float64)
    lattice = torch.cartesian_prod(*[side] * (group.space_dim - 1), side + 1.5)
    relative = group.inverse(poses[0]) @ poses
    return torch.cat([group.act(relative, point.expand(len(poses), -1)) for point in lattice])
