"""True paths, as [count, 3] positions in metres.

A longer path covers more ground at the same spacing, so a large graph is locally like a small one.
A planar path is the view from above, unless that would stack its turns on top of each other.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Points = NDArray[np.float64]

# Between poses of the topologies that close loops at about 7 m.
_STRIDE = 3.0


def grid(count: int, planar: bool, rng: np.random.Generator) -> Points:
    """Sweep a 1 m lattice back and forth, row by row and floor by floor."""
    side, aspect = count ** (1 / 2 if planar else 1 / 3), rng.uniform(0.8, 1.25)
    width = max(2, round(side * aspect))
    depth = count if planar else max(2, round(side / aspect))
    row, x = np.divmod(np.arange(count), width)
    z, y = np.divmod(row, depth)
    x, y = np.where(row % 2, width - 1 - x, x), np.where(z % 2, depth - 1 - y, y)
    return np.stack([x, y, z], axis=1).astype(np.float64)


def helix(count: int, planar: bool, rng: np.random.Generator) -> Points:
    """Take 1 m steps along turns that lie 1 m apart: upwards in space, outwards in the plane."""
    steps = np.arange(count)
    radius = max(6.0, np.sqrt(count) * rng.uniform(0.8, 1.6)) / (2 * np.pi)
    if planar:
        radii = np.sqrt(radius**2 + steps / np.pi)
        return _cylindrical(radii, 2 * np.pi * radii, np.zeros(count))
    angles = steps / radius
    return _cylindrical(np.full(count, radius), angles, angles / (2 * np.pi))


def sphere(count: int, planar: bool, rng: np.random.Generator) -> Points:
    """Spiral from pole to pole in steps of equal area."""
    radius = _STRIDE * np.sqrt(count / (4 * np.pi))
    polar = np.arccos(1 - (2 * np.arange(count) + 1) / count)
    angles = polar * np.sqrt(count * np.pi) * rng.uniform(0.8, 1.25)
    heights = np.zeros(count) if planar else -radius * np.cos(polar)
    return _cylindrical(radius * np.sin(polar), angles, heights)


def torus(count: int, planar: bool, rng: np.random.Generator) -> Points:
    """Coil around the tube of a torus while going once around its hole."""
    ratio = rng.uniform(2.0, 3.5)
    tube = _STRIDE * np.sqrt(count / ratio) / (2 * np.pi)
    around = 2 * np.pi * np.arange(count) / count
    coil = around * round(np.sqrt(count * ratio))
    heights = np.zeros(count) if planar else tube * np.sin(coil)
    return _cylindrical(tube * (ratio + np.cos(coil)), around, heights)


def random_walk(count: int, planar: bool, rng: np.random.Generator) -> Points:
    """Wander with a drifting heading, and bounce off the walls of a box so that paths cross."""
    yaw = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.5, count))
    pitch = np.zeros(count) if planar else rng.normal(0, 0.4, count)
    free = np.cumsum(_STRIDE * _cylindrical(np.cos(pitch), yaw, np.sin(pitch)), axis=0)
    side = _STRIDE * (count ** (1 / 2) if planar else (3 * count) ** (1 / 3))
    return np.abs((free + side) % (2 * side) - side)


def facing_forward(positions: Points) -> NDArray[np.float64]:
    """[count, 4, 4] poses at the positions, with x along the direction of travel and no roll."""
    steps = np.diff(positions, axis=0)
    x, y, z = np.concatenate([steps, steps[-1:]]).T
    angles = np.stack([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y))], axis=1)
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZY", angles).as_matrix()
    poses[:, :3, 3] = positions
    return poses


def _cylindrical(radii: Points, angles: Points, heights: Points) -> Points:
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)
