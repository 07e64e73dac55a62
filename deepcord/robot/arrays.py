"""Growing tables, and looking keys up in arrays."""

import math
import mmap
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Keys = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Columnar = TypeVar("Columnar", bound=tuple[NDArray[Any], ...])

_LEAST_MAPPED_BYTES = 2**22


class Table:
    """Named columns that grow at the end. Each is declared by a dtype, or by a shape of floats."""

    def __init__(self, **columns: DTypeLike | tuple[int, ...]) -> None:
        self._columns = {
            name: np.zeros((0, *kind)) if isinstance(kind, tuple) else np.zeros(0, kind)
            for name, kind in columns.items()
        }
        self._count = self._room = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._columns[name][: self._count]

    def since(self, start: int, *names: str) -> Iterator[tuple[Any, ...]]:
        """Each row's number and values, as Python's numbers, which are quicker one at a time."""
        columns = (self[name][start:].tolist() for name in names)
        return zip(range(start, self._count), *columns, strict=True)

    def append(self, **values: Any) -> int:
        """The new row's number. Columns that are not named are zero."""
        if self._count == self._room:
            self._room += self._room // 4 + 64
            for name, old in self._columns.items():
                self._columns[name] = np.zeros((self._room, *old.shape[1:]), old.dtype)
                self._columns[name][: self._count] = old
        self._count += 1
        self.put(self._count - 1, **values)
        return self._count - 1

    def truncate(self, count: int) -> None:
        for column in self._columns.values():
            column[count : self._count] = 0
        self._count = count

    def put(self, row: int | Indices, **values: Any) -> None:
        for name, value in values.items():
            self._columns[name][row] = value


def mapped_zeros(shape: tuple[int, ...]) -> Array:
    """A large array gets pages of its own. In the heap, ever larger ones would leave holes."""
    size = 8 * math.prod(shape)
    if size < _LEAST_MAPPED_BYTES:
        return np.zeros(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)


def selected(columns: Columnar, which: Mask | Indices | slice) -> Columnar:
    """Some rows of a named tuple of arrays."""
    return type(columns)(*(column[which] for column in columns))


def stacked(*parts: Columnar) -> Columnar:
    """The rows of several such tuples."""
    return type(parts[0])(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def find(known: Keys, wanted: Keys) -> Indices:
    """The place of each wanted key among the known ones, or -1."""
    if not len(known):
        return np.full(wanted.shape, -1)
    order = np.argsort(known, kind="stable")
    places = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[places] == wanted, places, -1)


def looked_up(values: NDArray[Any], places: Indices, otherwise: Any) -> NDArray[Any]:
    """`values[places]` for the places that `find` found."""
    out = np.empty((len(places), *values.shape[1:]), values.dtype)
    out[:], found = otherwise, places >= 0
    out[found] = values[places[found]]
    return out


def summed(groups: Indices, values: Array, count: int) -> Array:
    """[count, ...] the sum of the values in each group."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def applied(matrices: Array, vectors: Array) -> Array:
    products: Array = np.einsum("mij,mj->mi", matrices, vectors)
    return products


def lengths(vectors: Array, metrics: Array) -> Array:
    """[m] the square roots of v^T M v."""
    return np.sqrt((vectors * applied(metrics, vectors)).sum(1).clip(min=0))
