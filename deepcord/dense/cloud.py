"""One point for each voxel, from more points than memory holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deepcord.dense.fit import Array

FORMAT_VERSION = 1
# A key has so many bits for each axis. The lowest are the place within a tile.
_BITS, _TILE_BITS = 21, 6
REACH = 2 ** (_BITS - 1)
_SHIFTS = np.arange(3) * _BITS
_IN_TILE = int((2**_TILE_BITS - 1 << _SHIFTS).sum())
# A pixel is stray if its nearest neighbour is this many times as far off as one of those has it.
_STRAY = 4.0

# Keys, and weighted sums of 1, the place within the voxel, and the colour.
Voxels = tuple[NDArray[np.int64], NDArray[np.float32]]


class VoxelGrid:
    """Weighted means of points and colours. It is kept in tiles, so that adding stays local.

    Attributes:
        beyond: how many points were further than `REACH` voxels from the `origin`.
    """

    def __init__(self, size: float, origin: Array) -> None:
        self.size, self._origin, self.beyond = size, origin, 0
        self._tiles: dict[int, Voxels] = {}
        self._pending: list[Voxels] = []

    def add(self, points: Array, colors: NDArray[np.uint8], weights: NDArray[Any]) -> None:
        """[n, 3], [n, 3] and [n]. They count once `flush` has been called."""
        places = np.ascontiguousarray(((points - self._origin) / self.size + REACH).T)
        inside = ((places >= 0) & (places < 2 * REACH)).all(0)
        if not inside.all():
            places, colors, weights = places[:, inside], colors[inside], weights[inside]
            self.beyond += int((~inside).sum())
        cells = places.astype(np.int64)
        sums = np.vstack([np.ones_like(weights), places - cells, colors.T], dtype=np.float32)
        self._pending.append(
            _merged([(np.bitwise_or.reduce(cells << _SHIFTS[:, None]), sums * weights)])
        )

    def flush(self) -> None:
        keys, sums = _merged(self._pending)
        self._pending, tiles = [], keys & ~_IN_TILE
        order = np.argsort(tiles, kind="stable")
        names, firsts = np.unique(tiles[order], return_index=True)
        for name, rows in zip(names.tolist(), np.split(order, firsts[1:]), strict=False):
            earlier = [self._tiles[name]] if name in self._tiles else []
            self._tiles[name] = _merged([*earlier, (keys[rows], sums[:, rows])])

    def __len__(self) -> int:
        return sum(len(keys) for keys, _ in self._tiles.values())

    def tiles(self) -> Iterator[tuple[Array, NDArray[np.uint8]]]:
        """The points and colours of one tile after another."""
        for keys, sums in self._tiles.values():
            cells, means = keys[:, None] >> _SHIFTS & 2 * REACH - 1, (sums[1:] / sums[0]).T
            points = (cells - REACH + means[:, :3]) * self.size + self._origin
            yield points, means[:, 3:].round().astype(np.uint8)

    def ply(self) -> Iterator[bytes]:
        """A binary PLY file, with doubles only if floats are too coarse so far from the origin."""
        wide = np.abs(self._origin).max() > 2**16 * self.size
        vertex = np.dtype([("point", "<f8" if wide else "<f4", 3), ("color", "u1", 3)])
        header = [
            "ply",
            "format binary_little_endian 1.0",
            f"comment DeepCORD map {FORMAT_VERSION}, voxel {self.size:.6g}",
            f"element vertex {len(self)}",
            *(f"property {'double' if wide else 'float'} {axis}" for axis in "xyz"),
            *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
            "end_header\n",
        ]
        yield "\n".join(header).encode()
        for points, colors in self.tiles():
            vertices = np.empty(len(points), vertex)
            vertices["point"], vertices["color"] = points, colors
            yield vertices.tobytes()


def on_surfaces(points: NDArray[Any], seen: NDArray[np.bool_], slack: float) -> NDArray[np.bool_]:
    """[h, w] the `seen` pixels of one frame's [h, w, 3] points, less those that float alone.

    The test is against the spacing close by, which grows with depth. No gap under `slack` counts.
    """
    planes = np.where(seen, np.moveaxis(points, -1, 0), np.nan)
    gaps = np.full(seen.shape, np.nan, points.dtype)
    pairs: Any = (np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])
    for one, other in pairs:
        squares = np.square(planes[one] - planes[other]).sum(0)
        for side in (one, other):
            np.fmin(gaps[side], squares, out=gaps[side])
    usual = gaps.copy()
    for one, other in (*pairs, *(pair[::-1] for pair in pairs)):
        np.fmin(usual[one], gaps[other], out=usual[one])
    return seen & ~(gaps > np.maximum(_STRAY**2 * usual, slack**2))


def _merged(parts: list[Voxels]) -> Voxels:
    keys, rows = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    columns = np.concatenate([sums for _, sums in parts], axis=1)
    return keys, np.array([np.bincount(rows, each, len(keys)) for each in columns], np.float32)
