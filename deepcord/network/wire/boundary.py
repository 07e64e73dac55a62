"""One link's boundary poses of one round, as they travel."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deepcord.network.wire.fields import Reader, Writer, require
from deepcord.network.wire.tables import Array

NOTHING, START = -1, -2


@dataclass(frozen=True, eq=False)
class Boundary:
    """One link's part of `Packets`, but for the notes.

    Attributes:
        holds: the stamp of the newest boundary that the sender has from the receiver, or NOTHING.
        base: the stamp of the earlier boundary that `values` start from, START, or NOTHING.
        values: [nodes, dof] twists from the base, or with NOTHING [nodes, packed_size] poses.
    """

    stamp: int
    epoch: int
    placement: int
    holds: int
    base: int
    values: Array
    velocities: Array | None
    step: float

    def write(self, writer: Writer) -> None:
        writer.counts(self.stamp, self.epoch, self.placement)
        writer.counts(self.holds - NOTHING, self.base - START)
        writer.floats(self.values)
        if self.velocities is not None:
            writer.floats(self.velocities)
            writer.floats(np.array([self.step]))

    @classmethod
    def read(cls, reader: Reader) -> Self:
        layout, stamp, epoch = reader.layout, reader.count(reader.stamp), reader.round()
        placement, holds = reader.count(), reader.count() + NOTHING
        base, shape = reader.count() + START, (layout.nodes, layout.group.dof)
        require(base < stamp)
        values = reader.poses(layout.nodes) if base == NOTHING else reader.floats(*shape)
        velocities, step = None, 1.0
        if layout.moving:
            velocities, step = reader.floats(*shape).numpy(), float(reader.floats(1))
            require(step > 0)
        return cls(stamp, epoch, placement, holds, base, values.numpy(), velocities, step)
