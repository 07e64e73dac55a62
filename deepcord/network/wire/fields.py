"""Fields to bytes, and back again without trusting the bytes."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.errors import DeepCordError
from deepcord.groups import Group
from deepcord.linalg import host_array
from deepcord.network.wire.tables import Array, pack_table, unpack_table

# Products of a few such numbers are still finite.
LARGEST = 1e100
_LARGEST_COORDINATE = 1e15
_MOST_COUNT, _MOST_NUMBERS = 2**32 - 1, 2**23
# A relayed note may come from a robot whose clock is a little ahead of the sender's.
_CLOCK_SLACK = 64


class Fault(StrEnum):
    """Why a packet was dropped."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    NON_FINITE = "non_finite"
    REPLAYED = "replayed"
    UNAUTHENTIC = "unauthentic"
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


def acceptable(values: Array) -> Array:
    """Clip values to what a reader accepts, since a refused message would repeat for ever."""
    if np.abs(values).max(initial=0) <= LARGEST:
        return values
    return np.nan_to_num(values).clip(-LARGEST, LARGEST)


class Writer:
    """Appends fields to `data`. Each method has a namesake in `Reader`."""

    def __init__(self) -> None:
        self.data = bytearray()

    def counts(self, *values: int) -> None:
        """Whole numbers from 0, at seven bits a byte."""
        for value in values:
            rest = value
            while rest > 0x7F:
                self.data.append(rest & 0x7F | 0x80)
                rest >>= 7
            self.data.append(rest)

    def flags(self, *values: bool) -> None:
        self.counts(sum(int(value) << place for place, value in enumerate(values)))

    def blob(self, data: bytes) -> None:
        self.counts(len(data))
        self.data += data

    def robots(self, robots: Collection[int]) -> None:
        self.counts(len(robots), *sorted(robots))

    def floats(self, values: ArrayLike | Tensor) -> None:
        """[rows, ...] numbers, exactly. They are shortest if each column is rounded alike."""
        array = host_array(values) if isinstance(values, Tensor) else np.asarray(values)
        if array.size:
            table = np.ascontiguousarray(array.reshape(len(array), -1), dtype=np.float64)
            self.data += pack_table(acceptable(table)).data

    integers = floats

    def symmetric(self, matrices: Tensor) -> None:
        """The lower triangles of [..., k, k] matrices."""
        rows, columns = np.tril_indices(matrices.shape[-1])
        self.floats(host_array(matrices)[..., rows, columns])


class Cursor:
    """Takes the fields that need no layout off some bytes."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def exhausted(self) -> bool:
        return self._at == len(self._data)

    def count(self, most: int = _MOST_COUNT) -> int:
        # Most counts take one byte, and a live robot reads several for each record.
        if self._at < len(self._data) and (value := self._data[self._at]) <= 0x7F and value <= most:
            self._at += 1
            return value
        value = 0
        for shift in range(0, max(most, _MOST_COUNT).bit_length(), 7):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << shift
            if byte <= 0x7F:
                require(value <= most)
                return value
        raise PacketError

    def flags(self, count: int) -> list[bool]:
        value = self.count(2**count - 1)
        return [bool(value >> place & 1) for place in range(count)]

    def blob(self, most: int = _MOST_COUNT) -> bytes:
        return self.take(self.count(most))

    def take(self, size: int) -> bytes:
        start, end = self._at, self._at + size
        if end > len(self._data):
            raise PacketError
        self._at = end
        return self._data[start:end]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)


class Reader(Cursor):
    """Takes fields off the bytes of a packet that was sent in round `stamp`."""

    def __init__(self, data: bytes, layout: Layout, stamp: int) -> None:
        super().__init__(data)
        self.layout, self.stamp = layout, stamp

    def round(self) -> int:
        """A round far in the future would make every honest message after it look old."""
        return self.count(self.stamp + _CLOCK_SLACK)

    def robot(self) -> int:
        return self.count(self.layout.robots - 1)

    def robots(self) -> frozenset[int]:
        return frozenset(self.robot() for _ in range(self.count(self.layout.robots)))

    def floats(self, *shape: int, largest: float = LARGEST) -> Tensor:
        require(math.prod(shape) <= _MOST_NUMBERS, Fault.OVERSIZED)
        table = np.zeros((shape[0], math.prod(shape[1:])))
        if table.size:
            used = unpack_table(np.frombuffer(self._data, np.uint8, offset=self._at), table)
            require(used >= 0)
            self._at += used
        with np.errstate(invalid="ignore"):
            require((np.abs(table) <= largest).all(), Fault.NON_FINITE)
        return torch.from_numpy(table.reshape(shape))

    def integers(self, *shape: int, least: int, most: int) -> NDArray[np.int64]:
        values = self.floats(*shape).numpy()
        require(((values >= least) & (values <= most) & (values % 1 == 0)).all())
        return values.astype(np.int64)

    def symmetric(self, *batch: int) -> Tensor:
        """[*batch, dof, dof]."""
        dof = self.layout.group.dof
        rows, columns = torch.tril_indices(dof, dof)
        triangles = self.floats(*batch, len(rows))
        matrices = triangles.new_empty(*batch, dof, dof)
        matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
        return matrices

    def poses(self, count: int) -> Tensor:
        """[count, packed_size] group elements."""
        group = self.layout.group
        packed = self.floats(count, group.packed_size, largest=_LARGEST_COORDINATE)
        require(are_elements(group.unpack(packed)))
        return packed


def are_elements(matrices: Tensor) -> bool:
    bounded = (matrices.abs() <= _LARGEST_COORDINATE).all()
    return bool(bounded and (torch.linalg.det(matrices) > 0).all())
