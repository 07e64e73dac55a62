"""Which robot owns which node."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph.factor_graph import FactorGraph


@dataclass(frozen=True, eq=False)
class Partition:
    """`owners[u]` indexes `names`. An edge belongs to the robot that owns its first node."""

    owners: NDArray[np.int64]
    names: tuple[str, ...]

    @classmethod
    def contiguous(cls, node_count: int, robots: int) -> "Partition":
        """Give the node of rank r to robot `r * robots // node_count`."""
        if not 1 <= robots <= node_count:
            raise InputError(
                f"cannot share {node_count} nodes among {robots} robots. "
                f"Ask for 1 to {node_count} robots."
            )
        owners = np.arange(node_count) * robots // node_count
        return cls(owners, tuple(str(robot) for robot in range(robots)))

    @classmethod
    def of(cls, graph: FactorGraph, robots: int | None = None) -> "Partition":
        """The graph's own robots if it names any, and otherwise `robots` contiguous ranges."""
        if graph.robots is not None:
            return cls(graph.robots, graph.robot_names)
        ranges = cls.contiguous(graph.pose_count, 1 if robots is None else robots)
        return cls(graph.with_anchors(ranges.owners), ranges.names)

    def __len__(self) -> int:
        return len(self.names)
