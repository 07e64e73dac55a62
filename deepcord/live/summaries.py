"""Records as columns of numbers, ready for a solve."""

from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.kinds import KINDS
from deepcord.live.arrays import Array, Indices, Keys, Table
from deepcord.live.geometry import Geometry
from deepcord.live.records import LARGEST_VALUE, Record, Topic

_UNUSED = -1


class Columns(NamedTuple):
    """The records of one topic. `matrices` are padded to [dof, dof]."""

    authors: Keys
    firsts: Keys
    seconds: Keys
    numbers: Indices
    kinds: Indices
    measurements: Array
    matrices: Array


class Summaries:
    """Holds the newest record of each author and label."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._table = Table(
            topics=np.int8,
            authors=np.uint64,
            firsts=np.uint64,
            seconds=np.uint64,
            numbers=np.int64,
            kinds=np.int64,
            measurements=(geometry.size,) * 2,
            matrices=(geometry.dof,) * 2,
        )
        self._rows: dict[int, dict[bytes, int]] = {}
        self._free: list[int] = []
        self._unconverted: dict[int, Record] = {}

    def put(self, author: int, label: bytes, record: Record | None) -> None:
        rows = self._rows.setdefault(author, {})
        if label in rows:
            self._release(rows.pop(label))
        if record is None:
            return
        rows[label] = row = self._free.pop() if self._free else self._table.append()
        keys = {"authors": author, "firsts": record.first, "seconds": record.second}
        self._table.put(
            row, topics=record.topic, numbers=record.number, kinds=record.kind, matrices=0, **keys
        )
        if record.matrix is not None:
            self._table["matrices"][row, : len(record.matrix), : len(record.matrix)] = record.matrix
        if record.values:
            self._unconverted[row] = record._replace(matrix=None)

    def forget(self, author: int) -> None:
        for row in self._rows.pop(author, {}).values():
            self._release(row)

    def __getitem__(self, topic: Topic) -> Columns:
        """A copy, which later records leave alone."""
        self._convert()
        rows = np.flatnonzero(self._table["topics"] == topic)
        return Columns(*(self._table[name][rows] for name in Columns._fields))

    def _release(self, row: int) -> None:
        self._table.put(row, topics=_UNUSED)
        self._unconverted.pop(row, None)
        self._free.append(row)

    def _convert(self) -> None:
        """Values become group elements in batches. Those that are none are passed over."""
        for kind in {record.kind for record in self._unconverted.values()}:
            chosen = {row: each for row, each in self._unconverted.items() if each.kind == kind}
            rows, values = np.array([*chosen]), np.array([each.values for each in chosen.values()])
            elements = KINDS[kind].elements(self._geometry.group, torch.from_numpy(values)).numpy()
            usable = (np.abs(elements) <= LARGEST_VALUE).all((1, 2))
            usable[usable] = np.linalg.det(elements[usable]) > 0
            self._table["measurements"][rows] = elements
            self._table["topics"][rows[~usable]] = _UNUSED
        self._unconverted.clear()
