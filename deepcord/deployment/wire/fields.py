"""Numbers to bytes, and back again without trusting the bytes."""

import math
import struct
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.errors import DeepCordError
from deepcord.groups import Group

# Products of a few such numbers are still finite.
LARGEST = 1e100
_LARGEST_COORDINATE = 1e15
# A relayed note may come from a robot whose clock is a little ahead of the sender's.
_CLOCK_SLACK = 64


class Fault(StrEnum):
    """Why a packet was dropped."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    NON_FINITE = "non_finite"
    REPLAYED = "replayed"
    OTHER_TEAM = "other_team"
    OTHER_VERSION = "other_version"


class PacketError(DeepCordError):
    def __init__(self, fault: Fault = Fault.MALFORMED) -> None:
        super().__init__(fault.value)
        self.fault = fault


def require(condition: object, fault: Fault = Fault.MALFORMED) -> None:
    if not condition:
        raise PacketError(fault)


@dataclass(frozen=True)
class Layout:
    """What the packets that arrive over one link must look like.

    Attributes:
        robots: the size of the team.
        nodes: how many ghosts the link carries.
        edges: how many of the edges on the link the sender owns.
        moving: whether poses come with velocities.
        coarse: whether reports come with a coarse model.
    """

    group: Group
    robots: int
    nodes: int
    edges: int
    moving: bool
    coarse: bool


def packed(values: ArrayLike, dtype: str) -> bytes:
    return np.asarray(values).astype(f"<{dtype}").tobytes()


def packed_floats(values: ArrayLike) -> bytes:
    """Doubles that a reader accepts. A refused note is repeated, and would block its link."""
    return packed(np.nan_to_num(np.asarray(values)).clip(-LARGEST, LARGEST), "f8")


def packed_triangles(matrices: Tensor) -> bytes:
    """The lower triangles of symmetric [..., k, k] matrices."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return packed_floats(matrices.numpy()[..., rows, columns])


class Reader:
    """Takes fields off the body of a packet that was sent in round `stamp`."""

    def __init__(self, data: bytes, layout: Layout, stamp: int) -> None:
        self.layout, self.stamp = layout, stamp
        self._rest = memoryview(data)

    @property
    def exhausted(self) -> bool:
        return not self._rest

    def fields(self, shape: struct.Struct) -> tuple[Any, ...]:
        return shape.unpack(self._take(shape.size))

    def integers(self, dtype: str, count: int, least: int, most: int) -> NDArray[np.int64]:
        values = self._array(dtype, count).astype(np.int64)
        require(((values >= least) & (values <= most)).all())
        return values

    def floats(self, *shape: int, dtype: str = "f8", largest: float = LARGEST) -> Tensor:
        with np.errstate(invalid="ignore"):
            values = self._array(dtype, math.prod(shape)).astype(np.float64)
        require((np.abs(values) <= largest).all(), Fault.NON_FINITE)
        return torch.from_numpy(values.reshape(shape))

    def symmetric(self, *batch: int) -> Tensor:
        """[*batch, dof, dof], from lower triangles."""
        dof = self.layout.group.dof
        rows, columns = torch.tril_indices(dof, dof)
        triangles = self.floats(*batch, len(rows))
        matrices = triangles.new_empty(*batch, dof, dof)
        matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
        return matrices

    def poses(self, count: int) -> tuple[Tensor, Tensor]:
        """Group elements, both as [count, packed_size] and as [count, size, size]."""
        group = self.layout.group
        compact = self.floats(count, group.packed_size, largest=_LARGEST_COORDINATE)
        matrices = group.unpack(compact)
        require(matrices.isfinite().all() and (torch.linalg.det(matrices) > 0).all())
        return compact, matrices

    def robots(self, count: int) -> frozenset[int]:
        return frozenset(self.integers("u2", count, 0, self.layout.robots - 1).tolist())

    def check_robots(self, *robots: int) -> None:
        require(max(robots) < self.layout.robots)

    def check_rounds(self, *rounds: int) -> None:
        """A round far in the future would make every honest message after it look old."""
        require(max(rounds) <= self.stamp + _CLOCK_SLACK)

    def _array(self, dtype: str, count: int) -> NDArray[Any]:
        kind = np.dtype(f"<{dtype}")
        return np.frombuffer(self._take(count * kind.itemsize), kind)

    def _take(self, size: int) -> memoryview:
        require(size <= len(self._rest))
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken
