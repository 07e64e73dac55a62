"""The notes by which a team finds its leader, forms clusters and takes team-wide steps.

Sizes are those on the wire: one byte names the kind, robots take two bytes, rounds, counts and
cluster ids four, and geometry eight a number.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Roster:
    """The neighbours that `origin` could hear in round `stamp`. It is flooded to the whole team.

    `joined` is the round in which `origin` began, and travels only if that is not 0.
    """

    origin: int
    stamp: int
    peers: frozenset[int]
    joined: int = 0

    @property
    def byte_count(self) -> int:
        return 11 + 2 * len(self.peers) + 4 * bool(self.joined)


@dataclass(frozen=True, eq=False)
class Labels:
    """A robot's clusters after `phase` exchanges, for the s nodes that one of its links carries.

    Attributes:
        radius: the cluster radius that fits the sender's budget. Phase 0 carries nothing else.
        clusters: [k] the ids of the clusters that those nodes lie in.
        frames: [k, packed_size] the pose about which each cluster's twists are taken.
        members: [s] each node's index into `clusters`, or -1.
        distances: [s] from each node to its cluster's seed.
    """

    phase: int
    radius: int
    clusters: Indices
    frames: NDArray[np.float64]
    members: Indices
    distances: Indices

    @property
    def byte_count(self) -> int:
        return 14 + 4 * len(self.clusters) + 8 * self.frames.size + 8 * len(self.members)


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """The cost of one robot's edges as a quadratic in the twists of the k clusters that it touches.

    Attributes:
        clusters: [k] ids, ascending.
        pinned: [k] those that must not move.
        anchored: [k] those that the robot's edges tie to a fixed node. It shares a byte with that.
        lower: [p, 2] the pairs of clusters that are coupled, as in `BlockPattern`.
        blocks: [k + p, dof, dof] its part of P^T H P. A diagonal block travels as one triangle.
        gradient: [k, dof] its part of P^T g.
    """

    clusters: Indices
    pinned: NDArray[np.bool_]
    anchored: NDArray[np.bool_]
    lower: Indices
    blocks: Tensor
    gradient: Tensor

    @staticmethod
    def size_of(clusters: int, pairs: int, dof: int) -> int:
        return 8 + clusters * (5 + 4 * dof * (dof + 3)) + pairs * (8 + 8 * dof * dof)

    @property
    def byte_count(self) -> int:
        return self.size_of(len(self.clusters), len(self.lower), self.gradient.shape[1])


@dataclass(frozen=True, eq=False)
class Report:
    """What one robot tells the leader about its edges.

    Attributes:
        stamp: the round in which it was sent, or sent again.
        taken: the round whose poses it describes.
        epoch: the last correction that those poses include.
        cost: of the edges that the robot owns.
        rounding: the cost that rounding errors alone would give them.
        peers: the neighbours that it expects to move with the team.
        complete: whether those are all of its neighbours.
        model: None when the team works on one level.
        provisional: whether its weights may still change. It shares a byte with `complete`.
    """

    origin: int
    destination: int
    stamp: int
    taken: int
    epoch: int
    cost: float
    rounding: float
    peers: frozenset[int]
    complete: bool
    model: CoarseModel | None
    provisional: bool = False

    @property
    def byte_count(self) -> int:
        return 39 + 2 * len(self.peers) + (0 if self.model is None else self.model.byte_count)


@dataclass(frozen=True, eq=False)
class Answer:
    """The leader's reply to the report `taken` in that round.

    Attributes:
        epoch: the number of this correction.
        commit: the round from which every robot should have it, and may publish it.
        settled: whether the cost has stopped falling.
        complete: whether no robot was missing.
        twists: [k, dof] for the clusters of the report, or None if nothing moves.
    """

    origin: int
    destination: int
    stamp: int
    taken: int
    epoch: int
    commit: int
    settled: bool
    complete: bool
    twists: Tensor | None

    @property
    def byte_count(self) -> int:
        return 27 + (0 if self.twists is None else 8 * self.twists.numel())


Message = Roster | Labels | Report | Answer


@dataclass(frozen=True, eq=False)
class Envelope:
    """A message on one link, numbered so that its receipt can be confirmed."""

    number: int
    message: Message

    @property
    def byte_count(self) -> int:
        return 4 + self.message.byte_count


@dataclass(frozen=True)
class Receipt:
    """The numbers of the envelopes that arrived since the last packet."""

    numbers: tuple[int, ...]

    @property
    def byte_count(self) -> int:
        return 5 + 4 * len(self.numbers)
