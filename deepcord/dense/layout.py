"""The frame of a fused map, which the graph leaves open."""

import numpy as np
from numpy.typing import NDArray

from deepcord.dense.fit import Array, depths, moved

# A submap is torn if its homogeneous coordinate varies by more than this share across it.
_TORN, _PASSES = 0.5, 5
_GAP, _BULK = 0.25, [0.02, 0.98]


def laid_out(
    poses: Array, outlines: Array, parts: NDArray[np.int64], units: Array
) -> tuple[Array, bool]:
    """[n, 4, 4] from the submaps' unit frames to the map, and whether a plane had to be moved.

    Each part has the frame of its first submap. Later parts are set beside the first along x,
    at its scale, since nothing tells where they are.
    """
    placed, edge, any_moved = np.empty_like(poses), 0.0, False
    for index, first in enumerate(np.sort(np.unique(parts, return_index=True)[1])):
        members = parts == parts[first]
        local = np.linalg.solve(poses[first], poses[members])
        if any(map(_is_torn, local, outlines[members])):
            local, any_moved = _flattened(local), True
        xs = np.concatenate([*map(moved, local, outlines[members])])[:, 0]
        low, high = np.quantile(xs[np.isfinite(xs)], _BULK)
        shift = np.eye(4)
        shift[0, 3] = (edge - low) * (index > 0)
        edge = high + shift[0, 3] + _GAP * (high - low)
        placed[members] = np.linalg.solve(units[0], shift @ local)
    return placed, any_moved


def _is_torn(pose: Array, outline: Array) -> bool:
    return bool(np.quantile(np.abs(depths(pose, outline) / pose[3, 3] - 1), _BULK[1]) > _TORN)


def _flattened(poses: Array) -> Array:
    """Take the plane at infinity on which all submaps agree best, in place of the first one's.

    Its slight error is far away at the first submap, but a long map reaches it.
    """
    weights = np.ones(len(poses))
    for _ in range(_PASSES):
        # Under the right plane, no submap's homogeneous coordinate changes along any axis.
        slopes = (poses[..., :3].mT * weights[:, None, None]).reshape(-1, 4)
        plane = np.append(np.linalg.lstsq(slopes[:, :3], -slopes[:, 3])[0], 1)
        weights = 1 / np.abs(poses[..., 3] @ plane).clip(min=1e-9)
    return np.vstack([np.eye(4)[:3], plane]) @ poses
