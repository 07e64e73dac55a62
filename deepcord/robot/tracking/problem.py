"""The graph that one robot solves: its own measurements, and its teammates' summaries."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.kinds import Kind
from deepcord.graph import FactorGraph
from deepcord.io.intake import Role
from deepcord.linalg.adjacency import label_components
from deepcord.robot.arrays import Array, Indices, Keys, Mask, find, selected, stacked
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD, ids_of, owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.trajectory import NONE, Trajectory
from deepcord.robot.records.columns import Columns, Summaries
from deepcord.robot.records.topics import POSE_KIND, Topic
from deepcord.robot.summary.chains import ChainLinks, guesses, links_of, with_offsets
from deepcord.robot.tracking.twins import originals
from deepcord.solvers.robust.standing import Standing, standing_of

NO_ID = 0


class Rows(NamedTuple):
    """Factors between keys.

    Attributes:
        ids: a measurement's author and number, in the form of a key. `NO_ID` in a summary's factor.
        authors: the robot whose measurement or summary it is.
        chained: whether dead reckoning follows it.
        judged: whether it may be an outlier.
        presumed: whether it counts until several others agree against it, as in `Standing`.
        doubted: whether the teammate that made it holds it to be one.
    """

    firsts: Keys
    seconds: Keys
    kinds: Indices
    measurements: Array
    information: Array
    ids: Keys
    authors: Keys
    chained: Mask
    judged: Mask
    presumed: Mask
    doubted: Mask

    def standing(self, priors: Mask) -> Standing:
        certain, joints = ~(self.judged | self.presumed), self.presumed & ~(self.chained | priors)
        masks = certain, self.presumed, self.chained, joints, priors
        return Standing(*map(torch.from_numpy, masks))


class Steps(NamedTuple):
    """Relative poses that place each child from its parent, with the parents first.

    A child of `WORLD` only starts there, and is not tied to it.
    """

    parents: Keys
    children: Keys
    motions: Array


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """`rows` are the factors of `graph`. Each connected part has an anchor of its own.

    `odometry` has the relative pose of each link of the teammates' chains, without its offset.
    `copies` has the ids of measurements that are left out, each beside that of its original.
    """

    graph: FactorGraph
    rows: Rows
    steps: Steps
    odometry: Array
    copies: Keys

    def only(self, factors: Mask) -> "LocalProblem":
        graph = self.graph.subgraph(np.ones(self.graph.node_count, dtype=bool), factors)
        return replace(self, graph=graph, rows=selected(self.rows, factors))


def problem_of(
    geometry: Geometry,
    measurements: Measurements,
    trajectory: Trajectory,
    heard: Summaries,
    stranded: Keys,
) -> LocalProblem:
    """A factor waits until its ends are known, either from their owner or by a guess.

    Those with the `stranded` ids wait for another life of a robot.
    """
    public, condensed, own = heard[Topic.POSE], heard[Topic.CONDENSED], trajectory.table
    plain, kinds, retracted = (
        links_of(geometry, heard),
        measurements.kinds(),
        heard[Topic.RETRACTED],
    )
    links = with_offsets(geometry, plain, heard)
    parts = [_own(measurements, trajectory), _shared(heard), _trusted(condensed, condensed.kinds)]
    rows = stacked(*parts)
    shared = np.repeat([False, True, False], [len(part.ids) for part in parts])
    shared[: len(measurements)] = measurements.table["shared"]
    void = np.isin(rows.ids, ids_of(retracted.authors, retracted.numbers))
    void[: len(measurements)] = measurements.table["void"]
    among = np.flatnonzero(shared & (void | ~(waiting := np.isin(rows.ids, stranded))))
    part = selected(rows, among)
    first = among[originals(geometry.group, np.column_stack(part[:2]), *part[2:6])]
    void[among] = np.isin(first, first[void[among]])
    copied = (first != among) & ~void[among]
    copies = rows.ids[np.column_stack([among, first])[copied]]
    waiting[among[copied]] = True
    if (left_out := waiting | void).any():
        rows, shared = selected(rows, ~left_out), shared[~left_out]

    poses = np.unique(np.concatenate([own["keys"], public.firsts, public.seconds]))
    ends = np.concatenate([rows.firsts[shared], rows.seconds[shared]])
    guessed = guesses(geometry, links, heard[Topic.DEVIATION], np.setdiff1d(ends, poses))
    poses = np.union1d(poses, guessed.seconds)
    oriented = np.array([kind.reads_rotation for kind in kinds])[rows.kinds]
    on_point = ~oriented & ~np.isin(rows.seconds, poses)
    # Sights of a key whose owner is unknown may be of one landmark, under any letter.
    unowned = on_point & shared & ~np.isin(owners_of(rows.seconds), owners_of(poses))
    sighted, counts = np.unique(rows.seconds[unowned], return_counts=True)
    points = np.union1d(rows.seconds[on_point & ~shared], sighted[counts > 1])
    usable = np.isin(rows.firsts, poses) | (rows.firsts == WORLD)
    usable &= np.isin(rows.seconds, poses) | (on_point & np.isin(rows.seconds, points))

    chain = stacked(links, guessed)
    chained = np.arange(len(chain.firsts)) < len(links.firsts)
    along = _trusted(chain, np.full(len(chained), POSE_KIND))._replace(chained=chained)
    rows = stacked(selected(rows, usable), along)
    led = own["parents"] != NONE
    parents = np.where(led, own["keys"][own["parents"]], np.uint64(WORLD))
    motions = np.where(led[:, None, None], own["steps"], own["estimates"])
    steps = stacked(Steps(parents, own["keys"], motions), Steps(*chain[:3]))
    return LocalProblem(
        _graph(geometry, rows, poses, points, kinds), rows, steps, plain.measurements, copies
    )


def _own(measurements: Measurements, trajectory: Trajectory) -> Rows:
    """Odometry between consecutive indices is trusted, and so is a lone prior on a pose."""
    table, (trusted, chained, presumed) = measurements.table, _odometry(measurements, trajectory)
    ends, kinds = (table["firsts"], table["seconds"]), table["kinds"]
    whole, priors = kinds == POSE_KIND, (table["firsts"] == WORLD) & ~table["void"]
    # Teammates take each other's priors on trust, so none may give way to the others' alone.
    trusted |= whole & priors & (priors.sum() == 1)
    presumed = (presumed | whole & priors) & ~trusted
    ids = ids_of(measurements.owner, np.arange(len(table)))
    return Rows(
        *ends,
        kinds,
        table["measurements"],
        table["information"],
        ids,
        owners_of(ids),
        chained,
        ~(trusted | presumed),
        presumed,
        np.zeros_like(trusted),
    )


def _odometry(measurements: Measurements, trajectory: Trajectory) -> tuple[Mask, Mask, Mask]:
    """The certain steps, the chained ones and the presumed ones: as said, or else as in `solve`."""
    table, keys = measurements.table, trajectory.table["keys"]
    # The last node stands for all that are not the robot's own.
    keys = np.append(keys, np.uint64(2**64 - 1))
    edges = find(keys, np.column_stack([table["firsts"], table["seconds"]]))
    inner = (edges >= 0).all(1) & (table["kinds"] == POSE_KIND) & (table["roles"] == Role.ANY)
    none, owners = np.zeros(len(edges), dtype=bool), np.zeros(len(keys), np.int64)
    standing = standing_of(edges, inner, none, keys, owners, owners == 0, none)
    said = table["roles"] == Role.ODOMETRY
    return (
        standing.certain.numpy() | said,
        standing.chained.numpy() | said,
        standing.presumed.numpy(),
    )


def _shared(heard: Summaries) -> Rows:
    shared, rejected = heard[Topic.SHARED], heard[Topic.REJECTED]
    ids = ids_of(shared.authors, shared.numbers)
    doubted = np.isin(ids, ids_of(rejected.authors, rejected.numbers))
    return _trusted(shared, shared.kinds)._replace(
        ids=ids, judged=np.ones_like(doubted), doubted=doubted
    )


def _trusted(factors: Columns | ChainLinks, kinds: Indices) -> Rows:
    if isinstance(factors, Columns):
        information, authors = factors.matrices, factors.authors
    else:
        information, authors = factors.information, owners_of(factors.seconds)
    no = np.zeros(len(kinds), dtype=bool)
    ids = np.full(len(kinds), NO_ID, np.uint64)
    columns = factors.firsts, factors.seconds, kinds, factors.measurements, information
    return Rows(*columns, ids, authors, no, no, no, no)


def _graph(
    geometry: Geometry, rows: Rows, poses: Keys, points: Keys, kinds: tuple[Kind, ...]
) -> FactorGraph:
    keys = np.concatenate([poses, points])
    edges = find(keys, np.column_stack([rows.firsts, rows.seconds]))
    priors = edges[:, 0] < 0
    parts = label_components(len(keys), edges[~priors])[edges[priors, 1]]
    held, anchors = np.unique(parts, return_inverse=True)
    edges[priors, 0] = len(keys) + anchors
    return FactorGraph(
        keys=np.concatenate([keys, np.full(len(held), WORLD, np.uint64)]),
        factors=geometry.factors(edges, rows.kinds, rows.measurements, rows.information, kinds),
        fixed=np.arange(len(keys) + len(held)) >= len(keys),
        anchor_count=len(held),
        landmark_count=len(points),
    )
