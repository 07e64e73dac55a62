"""Records as columns of numbers, ready for a solve."""

from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.kinds import KINDS, MOUNTED
from deepcord.robot.arrays import Array, Indices, Keys, Table
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.decoding import WITHDRAWN, DecodedRecords
from deepcord.robot.records.topics import FIELDS, LARGEST_VALUE, RecordCodec, Topic

# By topic, and last for `WITHDRAWN`.
_VALUED = np.array(["values" in FIELDS[topic][1] for topic in Topic] + [False])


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
        self._geometry, self._counts = geometry, RecordCodec(geometry.group).shapes[:, 0]
        self._table = Table(
            topics=np.int8,
            authors=np.uint64,
            firsts=np.uint64,
            seconds=np.uint64,
            numbers=np.int64,
            kinds=np.int64,
            measurements=(geometry.size,) * 2,
            matrices=(geometry.dof,) * 2,
            unconverted=np.bool_,
        )
        self._rows: dict[int, dict[bytes, int]] = {}
        self._free: list[int] = []
        self._converted = True

    def put(self, author: int, labels: list[bytes], records: DecodedRecords) -> None:
        known = self._rows.setdefault(author, {})
        for label in labels:
            if label not in known:
                known[label] = self._free.pop() if self._free else self._table.append()
        columns = records._asdict()
        columns |= {"measurements": columns.pop("values"), "unconverted": _VALUED[records.topics]}
        self._table.put(np.array([known[label] for label in labels]), authors=author, **columns)
        self._converted = False

    def forget(self, author: int) -> None:
        rows = [*self._rows.pop(author, {}).values()]
        self._table.put(np.array(rows, np.int64), topics=WITHDRAWN, unconverted=False)
        self._free += rows

    def __getitem__(self, topic: Topic) -> Columns:
        """A copy, which later records leave alone."""
        if not self._converted:
            self._convert()
        rows = np.flatnonzero(self._table["topics"] == topic.value)
        return Columns(*(self._table[name].take(rows, 0) for name in Columns._fields))

    def _convert(self) -> None:
        """Values become group elements in batches. Those that are none are passed over."""
        table, group = self._table, self._geometry.group
        waiting = np.flatnonzero(table["unconverted"])
        for kind in set(table["kinds"][waiting].tolist()):
            rows = waiting[table["kinds"][waiting] == kind]
            values = table["measurements"][rows].reshape(len(rows), -1)[:, : self._counts[kind]]
            elements = KINDS[kind].elements(group, torch.from_numpy(values)).numpy()
            usable = (np.abs(elements) <= LARGEST_VALUE).all((1, 2))
            usable[usable] = (np.linalg.det(elements[usable]) > 0) | (KINDS[kind] in MOUNTED)
            table.put(rows, measurements=elements, unconverted=False)
            table.put(rows[~usable], topics=WITHDRAWN)
        self._converted = True
