"""The notes by which a team finds its leader and takes team-wide steps."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from deepcord.network.coarse_model import MOST_CLUSTERS, ModelUpdate
from deepcord.network.wire import Note, Reader, Writer, require


@dataclass(frozen=True)
class Roster(Note, kind=1):
    """The neighbours that `origin` could hear in round `stamp`. It is flooded to the whole team.

    `joined` is the round in which `origin` began.
    """

    origin: int
    stamp: int
    peers: frozenset[int]
    joined: int = 0

    @property
    def topic(self) -> Hashable:
        return self.kind, self.origin

    def write(self, writer: Writer) -> None:
        writer.counts(self.origin, self.stamp)
        writer.robots(self.peers)
        writer.counts(self.joined)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.robot(), reader.round(), reader.robots(), reader.round())


@dataclass(frozen=True, eq=False)
class Routed:
    """A message from `origin` that is relayed to `destination`.

    Attributes:
        stamp: the round in which it was sent, or sent again.
        taken: the round whose poses the report describes.
    """

    origin: int
    destination: int
    stamp: int
    taken: int
    epoch: int

    @property
    def topic(self) -> Hashable:
        return type(self).__name__, self.origin, self.destination

    def write_route(self, writer: Writer) -> None:
        writer.counts(self.origin, self.destination, self.stamp, self.taken, self.epoch)

    @staticmethod
    def read_route(reader: Reader) -> tuple[int, int, int, int, int]:
        return reader.robot(), reader.robot(), reader.round(), reader.round(), reader.round()


@dataclass(frozen=True, eq=False)
class Report(Routed, Note, kind=3):
    """What one robot tells the leader about its edges.

    Attributes:
        epoch: the last correction that its poses include.
        cost: of the edges that the robot owns.
        rounding: the cost that rounding errors alone would give them.
        peers: the neighbours that it expects to move with the team.
        complete: whether those are all of its neighbours.
        update: None when the team works on one level.
        provisional: whether its weights may still change.
    """

    cost: float
    rounding: float
    peers: frozenset[int]
    complete: bool
    update: ModelUpdate | None
    provisional: bool = False

    def write(self, writer: Writer) -> None:
        self.write_route(writer)
        writer.flags(self.complete, self.provisional, self.update is not None)
        writer.floats(np.nan_to_num([self.cost, self.rounding], nan=np.inf))
        writer.robots(self.peers)
        if self.update is not None:
            self.update.write(writer)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        route, (complete, provisional, modelled) = cls.read_route(reader), reader.flags(3)
        (cost, rounding), peers = reader.floats(2).tolist(), reader.robots()
        require(cost >= 0 and rounding >= 0 and modelled == reader.layout.coarse)
        update = ModelUpdate.read(reader) if modelled else None
        return cls(*route, cost, rounding, peers, complete, update, provisional)


@dataclass(frozen=True, eq=False)
class Answer(Routed, Note, kind=4):
    """The leader's reply to a report.

    Attributes:
        epoch: the number of this correction.
        commit: the round from which every robot should have it, and may publish it.
        settled: whether the cost has stopped falling.
        complete: whether no robot was missing.
        twists: [k, dof] for the clusters of the report, or None if nothing moves.
        curvature: v^T A v of the team's step v, divided by the number of robots.
    """

    commit: int
    settled: bool
    complete: bool
    twists: Tensor | None
    curvature: float = 0.0

    def write(self, writer: Writer) -> None:
        self.write_route(writer)
        writer.counts(self.commit)
        writer.flags(self.settled, self.complete, self.twists is not None)
        if self.twists is not None:
            writer.counts(len(self.twists))
            writer.floats(self.twists)
            writer.floats([self.curvature])

    @classmethod
    def read(cls, reader: Reader) -> Self:
        route, commit = cls.read_route(reader), reader.count()
        settled, complete, moves = reader.flags(3)
        if not moves:
            return cls(*route, commit, settled, complete, None)
        require(reader.layout.coarse)
        twists = reader.floats(reader.count(MOST_CLUSTERS), reader.layout.group.dof)
        return cls(*route, commit, settled, complete, twists, float(reader.floats(1)))
