"""How a robot says which frame its poses and its notes are in."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from deepcord.network.wire import Note, Reader, Writer, require
from deepcord.network.wire.note import read_note, write_note

WORLD, UNPLACED = -1, 2**15 - 1
_FIRST = WORLD - 1


def placement_of(frame: int, running: bool) -> int:
    """The entry of `Packets.placements`."""
    return 0 if frame == UNPLACED else 2 * (frame - _FIRST) + running


def frames_of(placements: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.where(placements < 2, UNPLACED, placements // 2 + _FIRST)


def are_running(placements: NDArray[np.int64]) -> NDArray[np.bool_]:
    return np.asarray(placements % 2 == 1)


@dataclass(frozen=True, eq=False)
class Placed(Note, kind=5):
    """A note of the inner solver's, which holds only for robots in `frame`."""

    frame: int
    note: Note

    @property
    def topic(self) -> Hashable:
        return self.note.topic

    def write(self, writer: Writer) -> None:
        writer.counts(self.frame - WORLD)
        write_note(writer, self.note)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        frame, kind = reader.count(reader.layout.robots) + WORLD, reader.count()
        require(kind != cls.kind)
        return cls(frame, read_note(reader, kind))
