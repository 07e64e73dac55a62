"""A robot's own poses, each placed from an earlier one by odometry."""

import numpy as np

from deepcord.io.intake import Role
from deepcord.noise.classes import classes_of
from deepcord.robot.arrays import Array, Indices, Keys, Table, find
from deepcord.robot.geometry import Geometry, covariances
from deepcord.robot.keys import WORLD, owner_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.records.topics import POSE_KIND

SEGMENT = 10
"""The steps from one frame to the next."""

NONE = -1
UNMEASURED = 1e12


class Trajectory:
    """`table` has a row for each pose, by ascending key.

    A *run* is a stretch of rows of which each was placed from the one before. It is cut into
    segments, and `frames` has the first row of each row's segment. A pose that no odometry leads to
    has no parent, and starts where the one before it is.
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
        # For each pose, the latest earlier one that a factor leads from, and that factor's number.
        self._leads: dict[int, tuple[int, int]] = {}
        # What `since_solved` has found for earlier newest rows, so that no read walks back further.
        self._drifts: dict[int, tuple[int, Array]] = {}
        self._read = 0

    def __len__(self) -> int:
        return len(self.table)

    @property
    def is_behind(self) -> bool:
        return self._read < len(self._measurements)

    def catch_up(self) -> tuple[bool, Keys]:
        """Place the poses that new measurements name, or that better odometry now leads to.

        Returns whether all of those were odometry to new poses, and the poses that have moved.
        """
        table, owner = self._measurements.table, self._measurements.owner
        start, self._read = self._read, len(table)
        pending: set[int] = set()
        rows = table.since(start, "firsts", "seconds", "kinds", "oriented", "roles")
        for number, *ends, kind, oriented, role in rows:
            poses = [key for key in ends[: 1 + oriented] if owner_of(key) == owner]
            pending.update(key for key in poses if key not in self.rows)
            leads = kind == POSE_KIND and role in (Role.ANY, Role.ODOMETRY)
            if leads and (len(poses) == 2 or ends[0] == WORLD):
                earlier, later = sorted(ends)
                if self._leads.get(later, (NONE,))[0] < earlier and later in poses:
                    self._leads[later] = earlier, number
                    pending.add(later)
        kept = int(np.searchsorted(self.table["keys"], np.uint64(min(pending, default=2**64 - 1))))
        moved = self.table["keys"][kept:].copy()
        self.table.truncate(kept)
        if len(moved):
            self._drifts.clear()
        led = [self._place(key) for key in sorted(pending.union(moved.tolist()))]
        return len(led) == len(table) - start and all(led) and not len(moved), moved

    def adopt(self, keys: Keys, poses: Array) -> None:
        """Take these estimates, and place the poses that they lack anew."""
        table, places = self.table, find(keys, self.table["keys"])
        self._drifts.clear()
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
        table, row, rows = self.table, len(self) - 1, []
        parents, solved, estimates = table["parents"], table["solved"], table["estimates"]
        while row != NONE and row not in self._drifts and not (any_solved and solved[row]):
            rows.append(row)
            row = int(parents[row])
        ancestor, spread = self._drifts.get(row, (row, np.zeros((self._geometry.dof,) * 2)))
        if rows:
            carry = self._geometry.transport(estimates[-1], estimates[row])
            spread = carry @ spread @ carry.T + self._noise_of(np.array(rows))
            self._drifts[rows[0]] = ancestor, spread
        carry = self._geometry.transport(estimates[-1], estimates[ancestor])
        return None if ancestor == NONE else int(table["keys"][ancestor]), carry, spread

    @property
    def last_solved(self) -> int | None:
        keys = self.table["keys"][self.table["solved"]]
        return int(keys[-1]) if len(keys) else None

    def classes(self, start: int = 0) -> Indices:
        """Of the measurements from `start` on. Odometry is what has placed a pose from another."""
        table, numbers = self._measurements.table, np.arange(start, len(self._measurements))
        kinds, firsts, seconds, shared = (
            table[name][start:] for name in ("kinds", "firsts", "seconds", "shared")
        )
        leads = (
            self._leads.get(key, (WORLD, NONE))[1] for key in np.maximum(firsts, seconds).tolist()
        )
        return classes_of(kinds, np.fromiter(leads, np.int64) == numbers, shared, firsts == WORLD)

    def _noise_of(self, rows: Indices) -> Array:
        """[dof, dof] what the steps to these rows add to the covariance of the newest pose."""
        table, measured = self.table, self._measurements.table
        numbers, estimates = table["placed_by"][rows], table["estimates"]
        unplaced, numbers = ((numbers == NONE) & (rows > 0)).sum(), numbers[numbers != NONE]
        spread = unplaced * UNMEASURED * np.eye(self._geometry.dof)
        if len(numbers):
            ends = [self.rows[key] for key in measured["seconds"][numbers].tolist()]
            carry = self._geometry.transport(estimates[-1:], estimates[ends])
            noise = covariances(measured["information"][numbers], UNMEASURED)
            spread += (carry @ noise @ carry.mT).sum(0)
        return np.asarray(spread)

    def _place(self, key: int) -> bool:
        """Whether odometry led to the pose."""
        table, measured, row = self.table, self._measurements.table, len(self)
        earlier, number = self._leads.get(key, (WORLD, NONE))
        if (parent := self.rows.get(earlier, NONE)) == NONE:
            step = self._geometry.identity(1)[0]
        else:
            step = measured["measurements"][number]
            step = step if measured["seconds"][number] == key else self._geometry.inverse(step)
        start = row - 1 if parent == NONE else parent
        ahead = {
            name: table[name][start] @ step if row else step for name in ("odometry", "estimates")
        }
        if parent == NONE and number != NONE:
            ahead["estimates"] = measured["measurements"][number]
        frame = table["frames"][parent] if row and parent == row - 1 else -SEGMENT
        frame = frame if row - frame < SEGMENT else row
        self.rows[key] = table.append(
            keys=key, parents=parent, placed_by=number, frames=frame, steps=step, **ahead
        )
        return parent != NONE
