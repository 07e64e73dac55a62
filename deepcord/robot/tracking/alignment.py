"""Which teammates have one possible place, given the robot's own.

Whole-pose factors make rigid bodies. The set of those that are located grows from the robot's. A
body joins it if it can neither move at no cost nor fit as well elsewhere, as in a mirror image.
"""

from dataclasses import replace

import numpy as np
import torch

from deepcord.costs import edge_costs
from deepcord.costs.kinds import BEARING, KINDS, RANGE
from deepcord.graph import FactorGraph
from deepcord.graph.gauge import free_nodes
from deepcord.graph.placement.bodies import BodyFit, thinned
from deepcord.linalg.adjacency import label_components
from deepcord.robot.arrays import Array, Indices, Mask, lengths
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.descent import Descent, Fit
from deepcord.robot.tracking.solving import Outcome
from deepcord.work import completed

# In squared deviations. A place that costs this much more than the best is ruled out.
_MARGIN = 25.0
# In margins. Within one basin, a move's squared length is about the cost that it adds.
_ELSEWHERE = 4.0
# Random starts of one search.
_TRIES = 48
# A search that finds the estimate less often than this could as well have missed its mirror image.
_LEAST_HITS = 4
# Levenberg-Marquardt steps from each start.
_SEARCH_STEPS = 40
# Factors between any two bodies that steer a search.
_FACTORS_A_PAIR = 24
# Each landmark in a search makes a random start less likely to succeed.
_MOST_LANDMARKS = 4
# The cheapest other places, which each get a solve in which the paths may bend.
_MOST_RIVALS = 3
# Steps of such a solve. One that is still sliding back to the estimate would pass for a place.
_RIVAL_STEPS = 100
# As a cost.
_RIVAL_TOLERANCE = 0.01


def aligned_with(geometry: Geometry, outcome: Outcome, key: int) -> set[int]:
    """The robots with a pose that has one possible place, once that of `key` is given."""
    if key not in outcome.aligned:
        graph, margin = outcome.graph, _MARGIN * max(outcome.noise, 1.0) ** 2
        one_world = graph.factors.edges.clamp(max=graph.variable_count)
        factors = replace(graph.factors, edges=one_world)
        graph = replace(graph, factors=factors, fixed=graph.keys == key)
        with torch.no_grad(), np.errstate(all="ignore"):
            located = _Bodies(geometry, graph, outcome.belief.nodes.poses, margin).located()
        poses = graph.keys[: graph.pose_count]
        outcome.aligned[key] = set(owners_of(poses[located[: len(poses)]]).tolist())
    return outcome.aligned[key]


class _Bodies:
    """The rigid bodies of a graph with one fixed node, at a minimum. All masks are of nodes."""

    def __init__(self, geometry: Geometry, graph: FactorGraph, poses: Array, margin: float) -> None:
        self._geometry, self._graph, self._poses, self._margin = geometry, graph, poses, margin
        self._edges = graph.factors.edges.numpy()
        self._labels = label_components(len(poses), self._edges[graph.factors.rigid.numpy()])

    def located(self) -> Mask:
        graph, labels = self._graph, self._labels
        located, is_pose = self._whole(graph.fixed), ~graph.points & ~graph.anchors
        if located[is_pose].all():
            return located
        hopeful = self._held(graph) & is_pose
        while (hopeful := hopeful & ~located).any():
            gained = self._registered(located)
            alone = [labels == body for body in np.unique(labels[hopeful])]
            # Bodies may also settle one another, where none is settled by itself.
            for bodies in alone + [self._whole(hopeful)] * (len(alone) > 1):
                if gained.any():
                    break
                gained = self._searched(located, bodies)
            if not gained.any():
                break
            located = located | gained
        return located

    def _whole(self, nodes: Mask) -> Mask:
        return np.isin(self._labels, self._labels[nodes])

    def _held(self, graph: FactorGraph) -> Mask:
        """What these factors leave no motion at no cost, against the fixed node."""
        parts = graph.components()
        joined = parts == parts[graph.fixed][0]
        return np.asarray(joined & ~free_nodes(graph, torch.from_numpy(self._poses)))

    def _registered(self, located: Mask) -> Mask:
        """What points and directions tie to the `located`. Such a fit has only one minimum."""
        factors, labels = self._graph.factors, self._labels[self._edges]
        curved = factors.of_kind(RANGE) | factors.of_kind(BEARING)
        linear = (~curved & (factors.kind_indices < len(KINDS))).numpy()
        used = (linear & located[self._edges].any(1)) | (labels[:, 0] == labels[:, 1])
        graph = replace(self._graph.with_edges(used), fixed=located)
        tied = np.isin(parts := graph.components(), parts[located])
        return np.asarray(tied & ~located & ~free_nodes(graph, torch.from_numpy(self._poses)))

    def _searched(self, located: Mask, bodies: Mask) -> Mask:
        """Those of the `bodies` for which random starts find no second place."""
        moving = bodies | self._go_betweens(located, bodies)
        used = (located | moving)[self._edges].all(1)
        graph = self._graph.with_edges(used)
        if not (unique := bodies & self._held(graph)).any():
            return unique
        labels = np.where(located, self._labels[graph.fixed][0], self._labels)
        joints = np.flatnonzero(used & np.not_equal(*labels[self._edges].T))
        joints = joints[thinned(np.sort(labels[self._edges[joints]], axis=1), _FACTORS_A_PAIR)]
        (nearest, *found), (least, *costs) = self._minima(joints, labels, moving)
        moved = np.array([self._moved(joints, nearest, each) for each in found])
        hits = ~moved & (np.array(costs) < least + self._margin)[:, None]
        unique &= hits.sum(0) >= _LEAST_HITS
        rivals: list[Array] = []
        for each in np.argsort(costs):
            if len(rivals) < _MOST_RIVALS and (moved[each] & unique).any():
                repeats = (not self._moved(joints, x, found[each])[unique].any() for x in rivals)
                rivals += [found[each]] * (not any(repeats))
        if rivals:
            # The paths have bent to suit the estimate, so a rival must be allowed to bend them too.
            descent = Descent(self._geometry, graph)
            best = _relaxed(descent, self._poses)
            for fit in (_relaxed(descent, rival) for rival in rivals):
                if fit.costs.sum() < best.costs.sum() + self._margin:
                    unique &= ~self._moved(joints, best.poses, fit.poses)
        return unique

    def _go_betweens(self, located: Mask, bodies: Mask) -> Mask:
        """The world, and the landmarks that are best seen from both sides, if not yet located."""
        graph, (firsts, seconds) = self._graph, self._edges.T
        world = self._whole(graph.anchors) & ~located
        sides = located | world, bodies
        views = np.minimum(*(np.bincount(seconds, side[firsts], len(side)) for side in sides))
        if len(np.unique(self._labels[bodies])) > 1:
            views += np.bincount(seconds, bodies[firsts], len(bodies)) / len(seconds)
        views *= graph.points & ~located
        best = np.argsort(-views, kind="stable")[:_MOST_LANDMARKS]
        return np.asarray(world | np.isin(np.arange(len(views)), best[views[best] > 0]))

    def _minima(
        self, joints: Indices, labels: Indices, moving: Mask
    ) -> tuple[list[Array], list[float]]:
        """Poses and costs after rigid fits: the first from the estimate, and the rest at random."""
        factors = self._graph.factors.select(torch.from_numpy(joints))
        free = np.isin(np.arange(labels.max() + 1), labels[moving])
        fit = BodyFit(factors, torch.from_numpy(self._poses), labels, free, _TRIES)
        frames = fit.improved(fit.scattered(), _SEARCH_STEPS)
        copies = np.arange(_TRIES).repeat(len(frames) // _TRIES)
        found = [fit.poses(frames, 1.0 * (copies != copy)) for copy in range(_TRIES)]
        costs = [float(edge_costs(poses, factors).sum()) for poses in found]
        return [poses.numpy() for poses in found], costs

    def _moved(self, joints: Indices, before: Array, after: Array) -> Mask:
        """The bodies that have moved much further than their `joints` would let them stray."""
        geometry, ends = self._geometry, self._edges[joints]
        factors = self._graph.factors.select(torch.from_numpy(joints))
        stiffness, strains = geometry.terms(before, factors).stiffness, np.zeros(len(before))
        seconds = before[ends[:, 1]]
        for nodes in ends.T:
            carried = after[nodes] @ geometry.between(before[nodes], seconds)
            squares = lengths(geometry.difference(seconds, carried), stiffness) ** 2
            strains += np.bincount(self._labels[nodes], squares, len(before))
        return np.asarray(~(strains[self._labels] <= _ELSEWHERE * self._margin))


def _relaxed(descent: Descent, poses: Array) -> Fit:
    weights = np.ones(descent.graph.edge_count)
    return completed(descent.minimum(poses, weights, _RIVAL_TOLERANCE, _RIVAL_STEPS))
