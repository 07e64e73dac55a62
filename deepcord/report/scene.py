"""What the page's map draws: each robot's path in several estimates, and the edges between them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds import POSE
from deepcord.graph import FactorGraph
from deepcord.graph.alignment import in_frame_of, rigidly_aligned
from deepcord.graph.names import factor_name
from deepcord.groups import Group
from deepcord.report.arrays import encoded, evenly_spaced
from deepcord.report.rejected import plural

POSE_LIMIT = 40_000
EDGE_LIMIT = 10_000
POINT_LIMIT = 80_000


class Cloud(NamedTuple):
    """About `POINT_LIMIT` points: [k] their nodes, [k, 3] where they are in those, and colours."""

    nodes: NDArray[np.int64]
    points: NDArray[np.floating[Any]]
    colors: NDArray[np.uint8]


def scene(
    graph: FactorGraph,
    owners: NDArray[np.int64],
    poses: Tensor,
    landmarks: Tensor,
    others: Mapping[str, Tensor],
    rejected: NDArray[np.bool_],
    released: NDArray[np.int64],
    cloud: Cloud | None = None,
) -> dict[str, Any]:
    """The map's data, thinned to about `POSE_LIMIT` poses and `EDGE_LIMIT` edges of each kind.

    Args:
        owners: [n] each pose's robot.
        poses: [n, size, size] the solution, whose frame the map has.
        landmarks: [p, space_dim] those of the solution.
        others: estimates to compare it with, by name. Each is rigidly aligned to it.
        rejected: [m] the edges that the solution leaves out.
        released: the fixed poses that it has outvoted.
        cloud: points that move with the poses. The `others` are then drawn as they are.
    """
    order = np.argsort(owners, kind="stable")
    robots, count = owners[order], len(order)
    # Each node's place along the paths, or -1 for a landmark or an anchor.
    places = np.append(np.argsort(order), np.full(graph.node_count - count, -1))
    ends = np.sort(places[graph.factors.edges.numpy()], axis=1)
    among_poses = (ends[:, 0] >= 0) & ~rejected
    whole = among_poses & graph.factors.of_kind(POSE).numpy()
    inside = (ends[:, 0] >= 0) & (robots[ends[:, 0]] == robots[ends[:, 1]])
    along = (ends[:, 1] - ends[:, 0] == 1) & inside & whole
    joined = np.zeros(count, dtype=bool)
    joined[ends[along, 1]] = True
    # A collected map lacks its robots' odometry.
    joined[1:] |= (robots[1:] == robots[:-1]) & ~np.isin(robots[1:], robots[ends[inside, 0]])
    kinds = {"loops": ends[whole & ~along], "sensors": ends[among_poses & ~whole]}
    drawn = {name: pairs[evenly_spaced(len(pairs), EDGE_LIMIT)] for name, pairs in kinds.items()}
    # These are in the order of the list. One with a single pose names it twice.
    false = np.vstack([ends[rejected], places[released, None].repeat(2, 1)])
    kinds["rejected"] = np.where(false < 0, false[:, 1:], false)
    drawn["rejected"] = kinds["rejected"][:EDGE_LIMIT]

    # Both sides of every gap stay, so that thinning never draws a line across one.
    kept = ~joined | ~np.roll(joined, -1)
    kept[evenly_spaced(count, POSE_LIMIT)] = True
    for shown in drawn.values():
        kept[shown] = True
    index = np.append(np.cumsum(kept) - 1, -1)

    group, estimates = graph.group, {**others, "solution": poses}
    layers = {name: group.positions(each) for name, each in estimates.items()}
    if cloud is None:
        layers |= {name: _aligned(group, other, poses) for name, other in others.items()}
    # Single precision cannot hold UTM coordinates, only offsets from them.
    origin = layers["solution"].nan_to_num(0, 0, 0).median(dim=0).values
    return {
        "origin": origin.tolist(),
        "layers": {
            name: encoded((points - origin).numpy()[order[kept]], "f4")
            for name, points in layers.items()
        },
        "landmarks": encoded(
            (landmarks - origin).numpy()[evenly_spaced(len(landmarks), POSE_LIMIT)], "f4"
        ),
        "offsets": np.searchsorted(robots[kept], np.arange(robots[-1] + 2)).tolist(),
        "joined": encoded(joined[kept], "u1"),
        "edges": {name: encoded(index[pairs], "i4") for name, pairs in drawn.items()},
        "sensors": _named(graph, among_poses & ~whole),
        "edge_counts": {name: len(pairs) for name, pairs in kinds.items()},
        "cloud": cloud and _drawn_cloud(group, cloud, owners, estimates, origin),
    }


def _named(graph: FactorGraph, edges: NDArray[np.bool_]) -> str:
    """The kinds of the masked edges, such as 'Ranges, bearings'."""
    firsts = np.unique(graph.factors.kind_indices.numpy()[edges], return_index=True)[1]
    names = (plural(factor_name(graph, edge)) for edge in np.flatnonzero(edges)[firsts].tolist())
    return ", ".join(dict.fromkeys(names)).capitalize()


def _drawn_cloud(
    group: Group,
    cloud: Cloud,
    owners: NDArray[np.int64],
    estimates: Mapping[str, Tensor],
    origin: Tensor,
) -> dict[str, Any]:
    points = torch.from_numpy(cloud.points).double()
    return {
        "layers": {
            name: encoded(group.act(poses[cloud.nodes], points) - origin, "f4")
            for name, poses in estimates.items()
        },
        "colours": encoded(cloud.colors, "u1"),
        "owners": encoded(owners[cloud.nodes], "u2"),
    }


def _aligned(group: Group, poses: Tensor, target: Tensor) -> Tensor:
    """[n, d] the positions of `poses`, laid over those of `target`. Unknown ones are NaN."""
    goal = group.positions(target)
    points = torch.full_like(goal, torch.nan)
    known = group.positions(poses).isfinite().all(1) & goal.isfinite().all(1)
    if known.any():
        points[known] = group.positions(in_frame_of(group, poses[known], target[known]))
        # What overflows single precision cannot be drawn, and would spoil the alignment.
        known &= points.float().isfinite().all(1)
        points[known] = rigidly_aligned(points[known], goal[known])
    return points
