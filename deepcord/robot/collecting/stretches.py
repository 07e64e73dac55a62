"""The bytes of a trail: a robot's poses, in stretches of three records each.

A closure moves a stretch far more than it bends it. So its keys are sent once, its shape seldom,
and its place often.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from deepcord.io.keys import INDEX_BITS
from deepcord.network.wire import Layout, Reader, Writer, require
from deepcord.network.wire.fields import Cursor, are_elements
from deepcord.robot.arrays import Array, Keys
from deepcord.robot.geometry import Geometry

# Rounding steps of a shape's positions, in metres, and of its other packed numbers, and a place's.
POSITION_STEP, TURN_STEP, _PLACE_STEP = 2**-10, 2**-13, 2**-16
MOST_POSES = 24
_TICKS_A_SECOND, _MOST_TICKS = 1e6, 2**54


class Part(IntEnum):
    KEYS = 0
    SHAPE = 1
    """The poses relative to the middle one."""
    PLACE = 2
    """The middle pose."""


class Trail(NamedTuple):
    """[n] keys, [n] stamps in seconds or NaN, and [n, size, size] poses."""

    keys: Keys
    stamps: Array
    poses: Array

    @classmethod
    def empty(cls, geometry: Geometry) -> "Trail":
        return cls(np.zeros(0, np.uint64), np.zeros(0), geometry.identity(0))


def label_of(part: Part, first_key: int) -> bytes:
    (writer := Writer()).counts(part, first_key % 2**INDEX_BITS)
    return bytes(writer.data)


class StretchCodec:
    """Reading raises `PacketError` for what no robot could have written."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, group = geometry, geometry.group
        self._layout = Layout(group, 0, 0, 0, moving=False, coarse=False)
        shift = group.exp(torch.from_numpy(~geometry.turning).double())
        is_position = (group.pack(shift) - group.pack(group.identity())).abs() > 1 / 2
        self._steps = np.where(is_position, POSITION_STEP, TURN_STEP)

    def keys(self, stretch: Trail) -> bytes:
        ticks = np.nan_to_num(np.rint(stretch.stamps * _TICKS_A_SECOND), nan=-1) + 1
        (writer := Writer()).counts(len(ticks), int(ticks[0]))
        writer.integers(np.column_stack([np.diff(stretch.keys), np.diff(ticks)]))
        return bytes(writer.data)

    def shape(self, poses: Array) -> bytes:
        packed = self._packed(self._geometry.between(poses[len(poses) // 2], poses))
        multiples = np.rint(packed / self._steps)
        # The table's own differences then leave what a steady motion would not have.
        (writer := Writer()).integers(multiples[0])
        writer.integers(np.diff(multiples, axis=0))
        return bytes(writer.data)

    def place(self, poses: Array) -> bytes:
        (writer := Writer()).integers(np.rint(self._packed(poses[len(poses) // 2]) / _PLACE_STEP))
        return bytes(writer.data)

    def read(self, owner: int, label: bytes, keys: bytes, shape: bytes, place: bytes) -> Trail:
        """From the label of its `KEYS`, and its three bodies."""
        reader, width = Reader(keys, self._layout, 0), len(self._steps)
        count, first_tick = reader.count(MOST_POSES), reader.count(_MOST_TICKS)
        require(count)
        gaps = reader.integers(count - 1, 2, least=-_MOST_TICKS, most=_MOST_TICKS)
        first = Cursor(label[1:]).count(2**INDEX_BITS), first_tick
        indices, ticks = np.vstack([first, gaps]).cumsum(0).T
        require((gaps[:, 0] > 0).all() and indices[-1] < 2**INDEX_BITS)
        reader = Reader(shape, self._layout, 0)
        multiples = np.vstack([reader.floats(width), reader.floats(count - 1, width)]).cumsum(0)
        middle = Reader(place, self._layout, 0).floats(width).numpy() * _PLACE_STEP
        poses = self._unpacked(middle[None]) @ self._unpacked(multiples * self._steps)
        stamps = np.where(ticks > 0, (ticks - 1) / _TICKS_A_SECOND, np.nan)
        return Trail(indices.astype(np.uint64) | np.uint64(owner << INDEX_BITS), stamps, poses)

    def _packed(self, poses: Array) -> Array:
        return self._geometry.group.pack(torch.from_numpy(poses)).numpy()

    def _unpacked(self, packed: Array) -> Array:
        poses = self._geometry.group.unpack(torch.from_numpy(packed))
        require(are_elements(poses))
        return self._geometry.normalize(poses.numpy())
