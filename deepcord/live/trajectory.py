"""A robot's own poses, each placed from an earlier one by the odometry that first named it."""

from collections import defaultdict

import numpy as np

from deepcord.live.arrays import Array, Indices, Keys, Table, find
from deepcord.live.geometry import Geometry, covariances
from deepcord.live.keys import WORLD, owner_of
from deepcord.live.measurements import Measurements
from deepcord.live.records import POSE_KIND

SEGMENT = 10
"""The steps from one frame to the next."""

NONE = -1
_UNMEASURED = 1e12


class Trajectory:
    """`table` has a row for each pose, in the order in which they were placed.

    A *run* is a stretch of rows of which each was placed from the one before. It is cut into
    segments, and `frames` has the first row of each row's segment. A pose that no odometry leads to
    has no parent, and stands at the identity of the odometry frame.
    """

    def __init__(self, measurements: Measurements, geometry: Geometry) -> None:
        self._measurements, self._geometry = measurements, geometry
        square = (geometry.size,) * 2
        self.table = Table(
            keys=np.uint64,
            parents=np.int64,
            placed_by=np.int64,
            frames=np.int64,
            steps=square,
            odometry=square,
            estimates=square,
            solved=np.bool_,
        )
        self.rows: dict[int, int] = {}
        self.read = 0

    def __len__(self) -> int:
        return len(self.table)

    def catch_up(self) -> bool:
        """Place the poses that new measurements name. True unless all of those were odometry."""
        table, owner = self._measurements.table, self._measurements.owner
        numbers, self.read = range(self.read, len(table)), len(table)
        new: set[int] = set()
        links: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        for number in numbers:
            first, second = int(table["firsts"][number]), int(table["seconds"][number])
            new.update([first, second] if table["oriented"][number] else [first])
            if table["kinds"][number] == POSE_KIND:
                links[first].append((second, number))
                links[second].append((first, number))
        keys = sorted(key for key in new if owner_of(key) == owner and key not in self.rows)
        led = [self._place(key, links[key]) for key in keys]
        return len(led) < len(numbers) or not all(led)

    def adopt(self, keys: Keys, poses: Array) -> None:
        """Take these estimates, and place the poses that they lack anew."""
        table, places = self.table, find(keys, self.table["keys"])
        table["solved"][:] = solved = places >= 0
        table["estimates"][solved] = poses[places[solved]]
        for row in np.flatnonzero(~solved & (table["parents"] != NONE)):
            table["estimates"][row] = (
                table["estimates"][table["parents"][row]] @ table["steps"][row]
            )

    def since_solved(self, any_solved: bool) -> tuple[int | None, Array, Array]:
        """The key of the newest pose's last solved ancestor, if any, and then A and C.

        The newest pose has the covariance A P A^T + C, where P is the ancestor's.
        """
        geometry, table, row = self._geometry, self.table, len(self) - 1
        newest, spread = table["estimates"][-1:], np.zeros((geometry.dof,) * 2)
        while row != NONE and not (any_solved and table["solved"][row]):
            if (number := table["placed_by"][row]) != NONE:
                measured = self._measurements.table
                at = self.rows[int(measured["seconds"][number])]
                carry = geometry.transport(newest, table["estimates"][at][None])[0]
                noise = covariances(measured["information"][number][None], _UNMEASURED)[0]
                spread += carry @ noise @ carry.T
            row = int(table["parents"][row])
        carry = geometry.transport(newest, table["estimates"][row][None])[0]
        return None if row == NONE else int(table["keys"][row]), carry, spread

    @property
    def last_solved(self) -> int | None:
        keys = self.table["keys"][self.table["solved"]]
        return int(keys[-1]) if len(keys) else None

    @property
    def odometry(self) -> Indices:
        """The numbers of the measurements that placed a pose."""
        return self.table["placed_by"][self.table["placed_by"] != NONE]

    def _place(self, key: int, links: list[tuple[int, int]]) -> bool:
        """Whether odometry led to the pose."""
        table, measured, row = self.table, self._measurements.table, len(self)
        known = [(self.rows[other], -number) for other, number in links if other in self.rows]
        self.rows[key] = table.append(keys=key, parents=NONE, placed_by=NONE, frames=row)
        if not known:
            identity = self._geometry.identity(1)[0]
            table.put(row, steps=identity, odometry=identity, estimates=identity)
            for number in [number for other, number in links if other == WORLD][:1]:
                table.put(row, placed_by=number, estimates=measured["measurements"][number])
            return False
        parent, number = max(known)[0], -max(known)[1]
        step = measured["measurements"][number]
        step = step if measured["seconds"][number] == key else self._geometry.inverse(step)
        ahead = {name: table[name][parent] @ step for name in ("odometry", "estimates")}
        table.put(row, parents=parent, placed_by=number, steps=step, **ahead)
        if parent == row - 1 and row - table["frames"][parent] < SEGMENT:
            table.put(row, frames=table["frames"][parent])
        return True
