"""One member's part of the graph that is refined: the nodes that it moves, and their factors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.information import with_information
from deepcord.costs.kinds import KINDS, Kind
from deepcord.graph import FactorGraph, Partition, Problem, Reach
from deepcord.graph.batch import in_view
from deepcord.io.keys import INDEX_BITS, name_of
from deepcord.network.wire import Reader, Writer, require
from deepcord.robot.arrays import (
    Array,
    Indices,
    Keys,
    Mask,
    applied,
    find,
    looked_up,
    selected,
    stacked,
)
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD, owners_of
from deepcord.robot.records.topics import LARGEST_VALUE, POSE_KIND
from deepcord.robot.refining.snapshot import Snapshot
from deepcord.robot.tracking.solving import Outcome


class KeyedFactors(NamedTuple):
    """Factors between keys. `points` masks those whose second node has no rotation."""

    firsts: Keys
    seconds: Keys
    points: Mask
    kinds: Indices
    measurements: Array
    information: Array

    def write(self, geometry: Geometry, writer: Writer) -> None:
        """Measurements are exact. The information has seven digits, more than ever counts."""
        for index, kind in enumerate(KINDS):
            part = selected(self, self.kinds == index)
            writer.counts(len(part.kinds))
            if len(part.kinds):
                size = kind.rows(geometry.group)
                matrices, which = np.unique(part.information, axis=0, return_inverse=True)
                ends = (np.divmod(keys, np.uint64(2**INDEX_BITS)) for keys in part[:2])
                writer.counts(len(matrices))
                writer.integers(np.column_stack([*np.concatenate([*ends]), part.points, which]))
                writer.floats(kind.values(geometry.group, torch.from_numpy(part.measurements)))
                roots = _roots(matrices[:, :size, :size])[:, *np.tril_indices(size)]
                writer.data += roots.astype("<f4").tobytes()

    @classmethod
    def read(cls, geometry: Geometry, reader: Reader) -> list["KeyedFactors"]:
        """By kind. Raises `PacketError` for what no robot could have written."""
        counts = (reader.count() for _ in KINDS)
        return [_read(geometry, reader, kind, count) for kind, count in enumerate(counts) if count]


def contribution(
    geometry: Geometry, outcome: Outcome, snapshot: Snapshot, owner: int, public: Keys
) -> KeyedFactors:
    """The factors that the robot `owner` brings, of those that it kept in its last solve.

    `public` has the poses that teammates have confirmed. A factor on any other waits.
    """
    graph, poses = outcome.graph, outcome.belief.nodes.poses
    factors, edges = graph.factors, graph.factors.edges.numpy()
    assert factors.information is not None
    columns = factors.kind_indices, factors.measurements, factors.information
    kinds, measured, information = (column.numpy().copy() for column in columns)
    holders = snapshot.holders_of(graph.keys)
    foreign = (holders != owner) & ~graph.anchors
    # A teammate cannot evaluate the user's own residual, so it gets the tangent at the estimate.
    if (custom := (kinds >= len(KINDS)) & foreign[edges[:, 1]]).any():
        terms = geometry.terms(poses, factors.select(torch.from_numpy(custom)))
        compliance = np.asarray(np.linalg.pinv(terms.stiffness, hermitian=True), np.float64)
        moves = applied(compliance, terms.forces)
        measured[custom] = geometry.retract(geometry.between(*poses[edges[custom].T]), -moves)
        kinds[custom], information[custom] = POSE_KIND, terms.stiffness
    guessed = (owners_of(graph.keys) == holders) & foreign & ~np.isin(graph.keys, public)
    brought = (snapshot.member_for(outcome.authors) == owner) & ~guessed[edges].any(1)
    firsts, seconds = graph.keys[edges].T
    everything = KeyedFactors(
        firsts, seconds, graph.points[edges[:, 1]], kinds, measured, information
    )
    return selected(everything, brought)


def touching(factors: KeyedFactors, snapshot: Snapshot, members: Iterable[int]) -> Mask:
    """[m] the factors on a node that one of these members moves."""
    ends = np.column_stack(factors[:2])
    held = np.isin(snapshot.holders_of(ends.ravel()), [*members]).reshape(-1, 2)
    return np.asarray((held & (ends != WORLD)).any(1))


def surroundings(
    factors: KeyedFactors, snapshot: Snapshot, owner: int, peer: int, hop: int, hops: int
) -> Mask:
    """[m] the factors at those of the robot's nodes that lie `hop` edges from the peer's.

    At the last of `hops`, those that lead on to further nodes of its own are left out.
    """
    # Each prior has a node of its own, which goes with its pose.
    priors, ends = factors.firsts == WORLD, np.column_stack(factors[:2])
    keys, edges = np.unique(np.where(priors[:, None], ends[:, 1:], ends), return_inverse=True)
    edges, holders = edges.reshape(-1, 2), snapshot.holders_of(keys).astype(np.int64)
    nearer, seen = (in_view(holders, edges, peer, Reach(each)) for each in (hop - 1, hop))
    own = holders == owner
    chosen = (own & seen & ~nearer)[edges].any(1) & ~((own | (holders == peer)) & nearer)[
        edges
    ].any(1)
    return np.asarray(chosen & ((hop < hops) | ~(priors | (own & ~seen)[edges].any(1))))


def with_news(factors: KeyedFactors, more: KeyedFactors) -> KeyedFactors:
    """The holders of both ends may tell of a factor, and then of all that join the same two."""
    known = set(zip(factors.firsts.tolist(), factors.seconds.tolist(), strict=True))
    pairs = zip(more.firsts.tolist(), more.seconds.tolist(), strict=True)
    return stacked(factors, selected(more, np.array([pair not in known for pair in pairs], bool)))


def problem_of(
    geometry: Geometry, factors: KeyedFactors, snapshot: Snapshot, outcome: Outcome
) -> Problem:
    """As `solve` would pose it. It starts where the robot's last solve ended."""
    priors, points = factors.firsts == WORLD, np.unique(factors.seconds[factors.points])
    poses = np.setdiff1d(np.append(factors.firsts[~priors], factors.seconds), points)
    keys = np.concatenate([poses, points])
    edges = find(keys, np.column_stack(factors[:2]))
    edges[priors, 0] = len(keys) + np.arange(priors.sum())
    columns = factors.kinds, factors.measurements, factors.information
    plain = geometry.factors(edges, *columns, outcome.graph.factors.known_kinds)
    # One robot holds the frame, so that two who disagree on what is joined cannot strain the map.
    lowest = owners_of(outcome.graph.keys[: outcome.graph.pose_count][:1])
    origin = outcome.held[np.isin(owners_of(outcome.held), lowest)][:1]
    nodes, anchors = outcome.belief.nodes, factors.seconds[priors]
    solved = looked_up(nodes.poses, find(nodes.keys, keys), geometry.identity(1))
    start = torch.from_numpy(np.concatenate([solved, geometry.identity(len(anchors))]))
    graph = FactorGraph(
        keys=np.append(keys, anchors),
        factors=with_information(plain, torch.from_numpy(factors.information))[0],
        fixed=np.append(np.isin(keys, origin), np.ones(len(anchors), dtype=bool)),
        poses=start,
        anchor_count=len(anchors),
        landmark_count=len(points),
    )
    owners = np.searchsorted(np.array(snapshot.members, np.uint64), snapshot.holders_of(graph.keys))
    return Problem(graph, Partition(owners, tuple(map(name_of, snapshot.members))), start)


def _roots(matrices: Array) -> Array:
    """Lower triangular L with L L^T as given, which is semidefinite however L is rounded."""
    scales = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    units = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(matrices / units[:, None] / units[..., None])
    upper = np.linalg.qr((vectors * np.sqrt(values.clip(min=0))[:, None]).mT, mode="r")
    return np.asarray(scales[..., None] * np.asarray(upper).mT)


def _read(geometry: Geometry, reader: Reader, index: int, count: int) -> KeyedFactors:
    kind: Kind = KINDS[index]
    group, distinct = geometry.group, reader.count(count)
    require(kind.fits(group))
    whole = reader.integers(count, 6, least=0, most=2**INDEX_BITS - 1)
    owners, indices = whole[:, [0, 2]].astype(np.uint64), whole[:, [1, 3]].astype(np.uint64)
    firsts, seconds = (owners << np.uint64(INDEX_BITS) | indices).T
    require((whole[:, 5] < distinct).all() and (firsts != seconds).all() and seconds.all())
    width, size = kind.values(group, group.identity(1)).shape[1], kind.rows(group)
    measured = kind.elements(group, reader.floats(count, width, largest=LARGEST_VALUE)).numpy()
    lower, roots = np.tril_indices(size), np.zeros((distinct, geometry.dof, geometry.dof))
    entries = np.frombuffer(reader.take(4 * distinct * len(lower[0])), "<f4")
    require(np.isfinite(entries).all() and np.isfinite(measured).all())
    roots[:, *lower] = entries.reshape(distinct, -1)
    information = (roots @ roots.mT)[whole[:, 5]]
    kinds = np.full(count, index)
    return KeyedFactors(firsts, seconds, whole[:, 4] > 0, kinds, measured, information)
