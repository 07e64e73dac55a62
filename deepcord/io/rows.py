"""Lines of one kind, converted all at once, with errors that still name the line."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.io.records import KeyedPoses
from deepcord.io.text import LARGEST, Text

_LONGEST_FIELDS = 2**16


def parse_key(text: Text, number: int, token: str) -> int:
    """A node id. It never passes through a float, which would round a symbol key."""
    if token.isascii() and token.isdigit() and len(token) <= 20 and int(token) < 2**64:
        return int(token)
    raise text.error(
        number, f"{token[:30]!r} is not a node id. Write a whole number from 0 to 2**64 - 1."
    )


@dataclass
class Rows:
    """Lines that hold `key_count` ids and then numbers. `layout` describes them in errors."""

    text: Text
    key_count: int
    layout: str
    numbers: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _ids: list[str] = field(default_factory=list)
    _values: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.numbers)

    def add(self, number: int, fields: str) -> None:
        parts = fields.split(None, self.key_count)
        if len(parts) <= self.key_count:
            raise self.text.error(number, f"the line ends early. Complete it as '{self.layout}'.")
        if len(fields) > _LONGEST_FIELDS:
            raise self.text.error(number, f"the line is far too long for '{self.layout}'.")
        self.numbers.append(number)
        self._values.append(parts.pop())
        self._ids += parts

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """[rows, key_count] ids, once all rows have been added."""
        digits, shape = "".join(self._ids), (len(self), self.key_count)
        if digits.isascii() and digits.isdigit():
            with suppress(OverflowError, ValueError):
                return np.array([*map(int, self._ids)], dtype=np.uint64).reshape(shape)
        # The slow path, which can say what is wrong.
        tokens = zip(np.repeat(self.numbers, self.key_count).tolist(), self._ids, strict=True)
        return np.array([parse_key(self.text, *each) for each in tokens], np.uint64).reshape(shape)

    def select(self, kept: NDArray[np.bool_]) -> "Rows":
        """The masked rows."""
        numbers, values = [*compress(self.numbers, kept)], [*compress(self._values, kept)]
        ids = [*compress(self._ids, kept.repeat(self.key_count))]
        return replace(self, numbers=numbers, _ids=ids, _values=values)

    def cells(self) -> Iterator[list[str]]:
        """The `values` of each row, as they are written."""
        return map(str.split, self._values)

    def column(self, index: int) -> list[str]:
        return [cells[index] for cells in self.cells()]

    def values(self, widths: Sequence[int]) -> Tensor:
        """[rows, width] finite numbers. All rows have one of `widths`; the first is the usual."""
        if not self.numbers:
            return torch.empty(0, widths[0], dtype=torch.float64)
        try:
            values = np.loadtxt(self._values, ndmin=2, comments=None)
        except ValueError:
            values = None
        if values is None or values.shape[1] not in widths:
            values = np.array([self._parse(row, widths[0]) for row in range(len(self))])
        table = torch.from_numpy(values)
        self.require(table.isfinite().all(1), "a value is NaN or infinite. Correct the line.")
        self.require((table.abs() < LARGEST).all(1), f"a value is over {LARGEST}. Correct it.")
        return table

    def require(self, holds: NDArray[np.bool_] | Tensor, message: str) -> None:
        """Raise `message` at the first row for which `holds` [rows] is false."""
        if len(failed := np.flatnonzero(~np.asarray(holds))):
            raise self.text.error(self.numbers[failed[0]], message)

    def require_quaternions(self, quaternions: Tensor) -> None:
        length = quaternions.norm(dim=1)
        self.require(
            (length > 1e-100) & (length < 1e100),
            "the quaternion cannot be normalised. Write '0 0 0 1' for no rotation.",
        )

    def _parse(self, row: int, width: int) -> list[float]:
        """The slow path, which can say what is wrong."""
        number, values = self.numbers[row], []
        for token in self._values[row].split():
            try:
                values.append(float(token))
            except ValueError:
                remedy = "Use decimal points, with spaces between values"
                message = f"{token[:30]!r} is not a number. {remedy}."
                raise self.text.error(number, message) from None
        if len(values) != width:
            found, expected = self.key_count + len(values), self.key_count + width
            message = f"found {found} values, but expected {expected}. Write '{self.layout}'."
            raise self.text.error(number, message)
        return values


def distinct(rows: Rows, keys: NDArray[np.uint64], values: Tensor, poses: Tensor) -> KeyedPoses:
    """Vertices, each once. Lines that repeat an id must repeat its `values`."""
    unique, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    rows.require(
        (values == values[first[inverse]]).all(1),
        "an earlier line gives this node another pose. Remove one, or make the ids unique.",
    )
    return KeyedPoses(unique, poses[first])
