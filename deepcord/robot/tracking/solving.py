"""One solve of a robot's problem, from its last belief to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch

from deepcord.costs import Factors
from deepcord.costs.kinds import KINDS
from deepcord.graph import FactorGraph
from deepcord.graph.frames import in_frame_of_vertices
from deepcord.linalg import Factor
from deepcord.robot.arrays import Array, Keys, Mask, find, looked_up, selected, stacked
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.belief import Belief, Verdicts
from deepcord.robot.tracking.descent import Descent
from deepcord.robot.tracking.judging import OutlierTest
from deepcord.robot.tracking.problem import NO_ID, LocalProblem, Rows
from deepcord.robot.tracking.start import (
    carried_over,
    merge_bodies,
    place_loose_bodies,
    rigid_bodies,
)
from deepcord.work import Work

MOST_FACTOR_BYTES = 2**30

_SET_UP_PASSES, _LARGEST_COST, _LEAST_GAIN = 6, 1e100, 1e-6
_PLACING_SECONDS = 0.02
# A rejected factor is weighed again once the map has moved so that its cost falls to this share.
_RELIEF = 0.25
# In stated deviations. Records are rounded to more than the first.
_LEAST_NOISE, _MOST_NOISE = 1e-3, 1e3


class OverloadError(Exception):
    """The factor of the problem would take more memory than a robot may use."""


@dataclass(eq=False)
class Outcome:
    """One solve's result. `graph` has the kept factors. If `unfinished`, another would gain.

    `authors` has the robot of each of those. `noise` is the measurements' error in their stated
    deviations, as the loops show it.
    `factor` may be given up to save memory. `factorized` then makes it again if it is needed.
    `undefined` has the ids of the factors that were left out as not finite, `barred` ones included.
    """

    belief: Belief
    graph: FactorGraph
    authors: Keys
    noise: float
    factor: Factor | None
    factorized: Callable[[], Factor]
    held: Keys
    adrift: Keys
    undefined: Keys
    barred: Keys
    unfinished: bool
    # By key, as far as they have been asked for. A navigation stack asks often between two solves.
    covariances: dict[int, Array] = field(default_factory=dict)
    aligned: dict[int, set[int]] = field(default_factory=dict)


def solved(
    geometry: Geometry,
    problem: LocalProblem,
    before: Belief,
    owner: int,
    tolerance: float,
    *,
    robust: bool,
    audit: bool,
    barred: Keys,
) -> Work[Outcome]:
    """Solve once. Without `robust`, only measurements that their authors reject are left out.

    One value or slope that is not finite would stop every step. So a factor sits out while it has
    one, and is `barred` for good once it has led a descent to one, as it would do so again.
    """
    nodes = carried_over(geometry, problem, before.nodes)
    given, defined = problem, _are_defined(geometry, problem.graph.factors, nodes.poses)
    undefined = ~defined | np.isin(problem.rows.ids, barred)
    usable = ~undefined & (robust | ~problem.rows.doubted)
    problem = problem if usable.all() else problem.only(usable)
    graph, rows = problem.graph, problem.rows
    descent = Descent(geometry, graph)
    teammates = owners_of(graph.keys[: graph.pose_count]) != owner
    if descent.factor_bytes > MOST_FACTOR_BYTES and teammates.any():
        raise OverloadError

    places = find(before.verdicts.ids, rows.ids)
    # A teammate's change of mind counts as news.
    known = (places >= 0) & (looked_up(before.verdicts.doubted, places, False) == rows.doubted)
    refutable = (rows.judged | rows.presumed) & robust
    kept = ~refutable | (known & looked_up(before.verdicts.kept, places, False))
    # Nothing speaks any longer against a rejected factor that alone joins two parts of the map.
    new = ~kept & ~rows.doubted & (~known | np.not_equal(*graph.pieces(kept).T))
    kept[merge_bodies(geometry, graph, nodes, kept | new, ~rows.judged)] = True
    evidence = nodes.evidence.copy()
    kept &= place_loose_bodies(descent, nodes, kept | new, rows.judged & robust)
    placing = _PLACING_SECONDS * bool((evidence != nodes.evidence).any())
    yield _SET_UP_PASSES * descent.pass_seconds + placing

    start, last = descent.costs(nodes.poses), looked_up(before.verdicts.costs, places, 0.0)
    if refutable.any():
        test = OutlierTest(descent, rows, nodes.poses, owner, tolerance)
        new |= ~kept & ~rows.doubted & (start < _RELIEF * last)
        fit, kept, *_ = yield from test.ruling(kept, new, start, audit)
    else:
        fit = yield from descent.minimum(nodes.poses, kept, tolerance)
    gaining = fit.costs[kept].sum() < (1 - _LEAST_GAIN) * start[kept].sum()
    descending = gaining and not fit.converged
    last = np.where(kept | new | audit, fit.costs, last)
    unfinished = descending or (~rows.doubted & (fit.costs < _RELIEF * last)).any()
    if (rows.kinds >= len(KINDS)).any():
        blocking = ~_are_defined(geometry, graph.factors, fit.poses)
        if not descending and not blocking.any():
            blocking = ~np.isfinite(descent.costs(geometry.retract(fit.poses, fit.model.twists)))
        if (blocking := blocking & (rows.kinds >= len(KINDS))).any():
            again = partial(solved, robust=robust, audit=audit)
            barred = np.append(barred, rows.ids[blocking])
            return (yield from again(geometry, given, before, owner, tolerance, barred=barred))
    if not defined.all():
        mended = _are_defined(geometry, given.graph.factors, fit.poses) & ~defined
        unfinished |= (mended & ~np.isin(given.rows.ids, barred)).any()

    adrift = _adrift(graph, owner)
    # Each change of frame would otherwise multiply the distance from the group.
    poses = geometry.normalize(_in_team_frame(graph, fit.poses, adrift))
    nodes = nodes._replace(poses=poses, bodies=rigid_bodies(graph, kept))
    accepted = graph if kept.all() else problem.only(kept).graph
    verdicts = selected(Verdicts(rows.ids, kept, rows.doubted, last), rows.ids != NO_ID)
    places = find(verdicts.ids, problem.copies[:, 1])
    copies = selected(verdicts, places[places >= 0])._replace(ids=problem.copies[places >= 0, 0])
    verdicts = stacked(verdicts, copies)
    return Outcome(
        Belief(nodes, verdicts, before.noise),
        accepted,
        rows.authors[kept],
        _noise(rows, graph, fit.costs, kept),
        fit.model.factor,
        partial(descent.factor_at, fit.model.poses, descent.weights(fit.poses, kept)),
        graph.keys[descent.held],
        graph.keys[adrift],
        given.rows.ids[undefined],
        barred,
        bool(unfinished),
    )


def _noise(rows: Rows, graph: FactorGraph, costs: Array, kept: Mask) -> float:
    checked = kept & (rows.judged | rows.standing(graph.priors).pins.numpy())
    redundancy = (rows.information[checked].diagonal(axis1=1, axis2=2) > 0).sum()
    variance = costs[kept & (rows.ids != NO_ID)].sum() / redundancy if redundancy else 1.0
    return float(np.sqrt(np.nan_to_num(variance, nan=1.0)).clip(_LEAST_NOISE, _MOST_NOISE))


def _are_defined(geometry: Geometry, factors: Factors, poses: Array) -> Mask:
    """[m] the factors whose value and slope are finite at these poses."""
    costs, _, stiffness = geometry.terms(poses, factors)
    return np.asarray((costs < _LARGEST_COST) & np.isfinite(stiffness).all((1, 2)))


def _adrift(graph: FactorGraph, owner: int) -> Mask:
    """[n] the nodes that nothing joins to the robot's first pose, to a teammate or to the world."""
    own, parts = owners_of(graph.keys) == owner, graph.components()
    tied = ~own & ~graph.points
    tied[np.argmax(own)] = True
    return ~np.isin(parts, parts[tied])


def _in_team_frame(graph: FactorGraph, poses: Array, adrift: Mask) -> Array:
    """As far as priors leave it open, the lowest key of each part goes to the identity."""
    homes = np.where(adrift[:, None, None], poses, np.eye(graph.group.size))
    at_rest = replace(graph, poses=torch.from_numpy(homes))
    return in_frame_of_vertices(at_rest, torch.from_numpy(poses)).numpy()
