"""Who refines together, and on what. Robots that hold the same records find the same answer."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from deepcord.network.wire.header import SESSION_BYTES
from deepcord.robot.arrays import Keys, find, looked_up, stacked
from deepcord.robot.keys import WORLD, owners_of
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.topics import Topic

Mark = tuple[int, int]
"""A place in a robot's log: its life, and a serial number."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The team, as its records stand.

    Attributes:
        members: those in contact, ascending. Each brings its own measurements, and the first
            also the summaries of the rest.
        ready: the marks of the records by which any robot has said that it is ready.
        size: how many robots the session's graph is shared among. Only an agent's has absent ones.
        peers: the members that may share a factor with this robot, or a landmark's place.
        revisions: the marks of all robots' newest summaries.
        landmarks, holders: the landmarks that members have seen, and the member that moves each.
    """

    members: tuple[int, ...]
    ready: Mapping[int, Mark]
    size: int
    peers: tuple[int, ...]
    revisions: Mapping[int, Mark] = field(default_factory=dict)
    landmarks: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))
    holders: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))

    @property
    def is_whole(self) -> bool:
        """Whether all robots that are known to have a part in the graph are members."""
        return len(self.members) == max(self.size, len(self.revisions))

    @property
    def number(self) -> int:
        """The session's name, as a record holds it."""
        return int.from_bytes(self.session)

    @cached_property
    def session(self) -> bytes:
        """A name that changes with any member's measurements, and with any summary that counts."""
        marks = {**self.revisions, **{member: self.ready.get(member) for member in self.members}}
        content = repr((self.members, sorted(marks.items()))).encode()
        return hashlib.sha256(content).digest()[:SESSION_BYTES]

    def covers(self, later: "Snapshot") -> bool:
        """Whether the optimum of this snapshot is as good as any that the `later` one has."""
        return (
            set(later.members) <= set(self.members)
            and later.revisions.keys() == self.revisions.keys()
            and all(
                later.ready.get(robot) == self.ready[robot]
                if robot in self.members
                else later.revisions[robot] == revision
                for robot, revision in self.revisions.items()
            )
        )

    def member_for(self, robots: Keys) -> Keys:
        """The member that brings the factors of each of these robots."""
        return _member_for(robots, self.members)

    def holders_of(self, keys: Keys) -> Keys:
        return _holders_of(keys, self.members, self.landmarks, self.holders)


def routes_of(records: RecordStore) -> dict[int, int]:
    """For each robot that mutual contacts lead to, the first robot on a shortest way."""
    contacts, owner = records.contacts, records.owner
    routes, queue = {owner: owner}, [owner]
    for near in queue:
        for far in sorted(contacts.get(near, set()) - routes.keys()):
            if near in contacts.get(far, ()):
                routes[far] = far if near == owner else routes[near]
                queue.append(far)
    return routes


def in_contact(records: RecordStore) -> tuple[set[int], dict[int, Mark]] | None:
    """The robots that contacts lead to, and all marks of readiness. None until those are ready."""
    contacts, reached = records.contacts, set(routes_of(records))
    ready = {robot: mark for robot in records.logs if (mark := records.ready(robot)) is not None}
    heard = set[int]().union(*(contacts.get(robot, ()) for robot in reached))
    return None if heard and not heard | reached <= ready.keys() else (reached, ready)


def snapshot_of(records: RecordStore) -> Snapshot | None:
    """Among robots that track. None while any in contact is not ready."""
    if (found := in_contact(records)) is None:
        return None
    reached, ready = found
    revisions = {robot: mark for robot in records.logs if (mark := records.revision(robot))[1]}
    members = tuple(sorted(reached & revisions.keys()))
    if records.owner not in members or len(members) == 1:
        return Snapshot((records.owner,), ready, 1, (), revisions)

    sides, topics = (records.said, records.heard), (Topic.SHARED, Topic.CONDENSED)
    factors = stacked(*(side[topic] for side in sides for topic in topics))
    seen = ~np.isin(owners_of(factors.seconds), [*revisions]) & np.isin(factors.authors, members)
    sightings = np.unique(np.column_stack([factors.seconds, factors.authors])[seen], axis=0)
    landmarks, firsts = np.unique(sightings[:, 0], return_index=True)
    holders, ends = sightings[firsts, 1], np.append(factors.firsts, factors.seconds)
    makers, moving = (
        _member_for(factors.authors, members),
        _holders_of(ends, members, landmarks, holders),
    )
    # The maker of a factor may hold neither of its ends.
    trios = np.column_stack(
        [makers, *np.where(ends == WORLD, np.tile(makers, 2), moving).reshape(2, -1)]
    )
    peers = {*trios[(trios == records.owner).any(1)].ravel().tolist(), *holders.tolist()}
    peers = (set(members) if records.owner in holders else peers) - {records.owner}
    return Snapshot(members, ready, len(members), (*sorted(peers),), revisions, landmarks, holders)


def _member_for(robots: Keys, members: tuple[int, ...]) -> Keys:
    return np.where(np.isin(robots, members), robots, np.uint64(members[0]))


def _holders_of(keys: Keys, members: tuple[int, ...], landmarks: Keys, holders: Keys) -> Keys:
    return looked_up(holders, find(landmarks, keys), _member_for(owners_of(keys), members))
