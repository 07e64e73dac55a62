"""The teammates' trajectories, from the trails that a collector holds."""

from contextlib import suppress

import numpy as np

from deepcord.network.wire import PacketError
from deepcord.robot.arrays import selected, stacked
from deepcord.robot.collecting.stretches import Part, StretchCodec, Trail
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.logs import Log
from deepcord.robot.records.packets import is_trail, owner_of_trail
from deepcord.robot.records.store import RecordStore


class Collector:
    """A stretch stays as it was last heard until all of its newer records are in."""

    def __init__(self, geometry: Geometry, records: RecordStore) -> None:
        self._records, self._codec = records, StretchCodec(geometry)
        self._nothing = Trail.empty(geometry)
        # By trail and the label of its keys: a stretch's bodies, and what they say.
        self._stretches: dict[int, dict[bytes, tuple[list[bytes], Trail]]] = {}
        self._read: dict[int, object] = {}

    def team(self, own: Trail) -> Trail:
        """With the robot's `own` poses, by ascending key."""
        for author, log in self._records.logs.items():
            state = log.life, log.complete, log.highest
            foreign = is_trail(author) and owner_of_trail(author) != self._records.owner
            if foreign and self._read.get(author) != state:
                self._read[author] = state
                self._stretches[author] = self._decoded(author, log)
        heard = (trail for each in self._stretches.values() for _, trail in each.values())
        team = stacked(self._nothing, own, *heard)
        return selected(team, np.unique(team.keys, return_index=True)[1])

    def _decoded(self, author: int, log: Log) -> dict[bytes, tuple[list[bytes], Trail]]:
        before, stretches = self._stretches.get(author, {}), {}
        for label in (each for each in log.newest if each[:1] == bytes([Part.KEYS])):
            entries = (log.newest.get(bytes([part]) + label[1:]) for part in Part)
            bodies = [entry.body if entry else b"" for entry in entries]
            if label in before and before[label][0] == bodies:
                stretches[label] = before[label]
            elif all(bodies):
                with suppress(PacketError):
                    trail = self._codec.read(owner_of_trail(author), label, *bodies)
                    stretches[label] = bodies, trail
        whole = log.complete == log.highest and log.complete >= self._records.offered.get(author, 0)
        return stretches | {x: y for x, y in before.items() if not whole and x not in stretches}
