"""Depth images of a furnished room, from a camera that circles it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]

# In metres, with y pointing down as a camera's does.
_WALLS = np.array([[-3.0, -1.3, -2.5], [3.0, 1.2, 2.5]])
_BOXES, _FRAMES_A_LAP, _TILE = 24, 45.5, 0.4


class Recording(NamedTuple):
    """f frames: [f, 4, 4] cameras in the world, and each one's [h, w, 3] points and colours.

    The points are in the camera's frame, and NaN where it saw none.
    """

    cameras: Array
    points: Sequence[NDArray[np.float32]]
    colors: Sequence[NDArray[np.uint8]]


def room(frames: int, height: int, width: int, seed: int) -> Recording:
    random = np.random.default_rng(seed)
    bearings = np.linspace(0, 2 * np.pi, _BOXES, endpoint=False)
    halves = random.uniform([0.15, 0.15, 0.15], [0.4, 0.8, 0.4], (_BOXES, 3))
    centres = np.c_[2.6 * np.sin(bearings), 1.2 - halves[:, 1], 2.1 * np.cos(bearings)]
    # Every third box is a shelf on the wall.
    centres[::3, 1] -= random.uniform(0.5, 1.0, len(centres[::3]))
    boxes = np.concatenate([_WALLS[None], np.stack([centres - halves, centres + halves], 1)])
    paints = random.uniform(60, 250, (len(boxes), 3))
    paints[0] = 215, 205, 190

    angles = 2 * np.pi * np.arange(frames) / _FRAMES_A_LAP
    cameras = np.tile(np.eye(4), (frames, 1, 1))
    turns = np.c_[angles, -0.3 + 0.1 * np.sin(2.3 * angles)]
    cameras[:, :3, :3] = Rotation.from_euler("YX", turns).as_matrix()
    cameras[:, :3, 3] = 0.4 * np.c_[np.cos(angles), 0.3 * np.sin(1.7 * angles), -np.sin(angles)]
    rows, columns = np.indices((height, width)) + 0.5
    rays = np.dstack([columns - width / 2, rows - height / 2, np.full_like(rows, 0.9 * width)])
    points, colors = zip(*(_rendered(each, rays, boxes, paints) for each in cameras), strict=True)
    return Recording(cameras, points, colors)


def _rendered(
    camera: Array, rays: Array, boxes: Array, paints: Array
) -> tuple[NDArray[np.float32], NDArray[np.uint8]]:
    """The first of the [b, 2, 3] boxes is seen from inside."""
    directions, eye = np.moveaxis(rays @ camera[:3, :3].T, -1, 0), camera[:3, 3, None, None]
    with np.errstate(divide="ignore"):
        slowness = 1 / directions
    lengths, hit = np.full(rays.shape[:2], np.inf), np.zeros(rays.shape[:2], int)
    for index, corners in enumerate(boxes):
        low, high = (corners[..., None, None] - eye) * slowness
        enters, leaves = np.minimum(low, high).max(0), np.maximum(low, high).min(0)
        reach = np.where((enters > 0) & (enters < leaves), enters, np.inf) if index else leaves
        hit[reach < lengths], lengths = index, np.minimum(reach, lengths)
    tiles = np.floor((eye + lengths * directions) / _TILE + 0.01).sum(0) % 2
    colors = paints[hit] * (0.8 + 0.2 * tiles[..., None])
    return (lengths[..., None] * rays).astype(np.float32), colors.astype(np.uint8)
