"""Choose which poses observe each other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from deepcord.linalg.adjacency import label_components

Indices = NDArray[np.int64]

_PAPER_POSES_PER_ROBOT = 125


@dataclass(frozen=True)
class LoopRule:
    """Which pairs of poses become loop closures. The defaults are the paper's for real paths.

    Attributes:
        radius: poses within this many metres of each other are candidates.
        intra_probability: the chance that a candidate within one robot is accepted.
        inter_probability: the same for a candidate between two robots.
        intra_cap: the most that a robot of up to 125 poses keeps. It grows in proportion beyond.
        inter_cap: the same for each pair of robots.
    """

    radius: float = 5.0
    intra_probability: float = 0.4
    inter_probability: float = 0.4
    intra_cap: float = np.inf
    inter_cap: float = np.inf


def chance_for(closures: float, positions: NDArray[np.float64], radius: float) -> float:
    """The probability at which the pairs within `radius` give that many closures, or else 1."""
    tree = KDTree(positions)
    pairs = (tree.count_neighbors(tree, radius) - len(positions)) / 2
    return float(min(1.0, closures / max(pairs, 1)))


def sample_edges(
    positions: NDArray[np.float64],
    owners: Indices,
    rule: LoopRule,
    density: float,
    rng: np.random.Generator,
) -> Indices:
    """[m, 2] odometry, then loop closures, then any bridges that the team needs to be connected.

    `positions` [n, d] lists the robots' paths one after another, and `owners` [n] ascends.
    `density` multiplies the rule's probabilities and caps.
    """
    steps = np.flatnonzero(owners[:-1] == owners[1:])
    odometry = np.stack([steps, steps + 1], axis=1)
    loops = _loops(positions, owners, rule, density, rng) if density > 0 else odometry[:0]
    return np.concatenate([odometry, loops, _bridges(positions, owners, loops)])


def _loops(
    positions: NDArray[np.float64],
    owners: Indices,
    rule: LoopRule,
    density: float,
    rng: np.random.Generator,
) -> Indices:
    count = len(positions)
    found = KDTree(positions).query_pairs(rule.radius, output_type="ndarray").astype(np.int64)
    # Sorted, so that a seed's graph does not depend on the order in which the tree finds pairs.
    first, second = np.divmod(np.sort(found[:, 0] * count + found[:, 1]), count)
    intra = owners[first] == owners[second]
    chance = density * np.where(intra, rule.intra_probability, rule.inter_probability)
    accepted = (rng.random(len(first)) < chance) & ~(intra & (second == first + 1))
    pairs, intra = np.stack([first, second], axis=1)[accepted], intra[accepted]

    robots, sizes = owners[pairs], np.bincount(owners)
    growth = np.maximum(1.0, sizes[robots].mean(axis=1) / _PAPER_POSES_PER_ROBOT)
    caps = np.round(density * growth * np.where(intra, rule.intra_cap, rule.inter_cap))
    return pairs[_random_ranks(robots[:, 0] * len(sizes) + robots[:, 1], rng) < caps]


def _random_ranks(labels: Indices, rng: np.random.Generator) -> Indices:
    """Each item's place in a random order of the items with its label."""
    shuffled = rng.permutation(len(labels))
    order = shuffled[np.argsort(labels[shuffled], kind="stable")]
    ordered, ranks = labels[order], np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return ranks


def _bridges(positions: NDArray[np.float64], owners: Indices, loops: Indices) -> Indices:
    """Join the smallest cluster of robots to the nearest pose outside it, until one is left."""
    clusters = label_components(int(owners[-1]) + 1, owners[loops])[owners]
    bridges = []
    for _ in range(clusters.max()):
        labels, sizes = np.unique(clusters, return_counts=True)
        smallest = clusters == labels[sizes.argmin()]
        inside, outside = np.flatnonzero(smallest), np.flatnonzero(~smallest)
        tree = KDTree(positions[outside], balanced_tree=False, compact_nodes=False)
        distances, nearest = tree.query(positions[inside])
        near, far = inside[distances.argmin()], outside[nearest[distances.argmin()]]
        bridges.append(sorted((near, far)))
        clusters[inside] = clusters[far]
    return np.array(bridges, dtype=np.int64).reshape(-1, 2)
