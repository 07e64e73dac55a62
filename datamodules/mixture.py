"""A weighted mixture of sources of graphs, and the starts that turn graphs into problems."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.costs.kinds import POSITION
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.models import under_full_model
from deepcord.graph.placement import completed_start
from deepcord.graph.starts import chordal_start, perturbed, tree_start
from deepcord.groups import group_named
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.solvers.align import align_start
from deepcord.solvers.central import Central
from deepcord.synthetic.sensors import with_sensors
from deepcord.training.source import Request, Source

STARTS = ("chordal", "align", "perturbed", "scattered", "tracked")
# The paper's deviations of a perturbed start, in rad and m.
_START_ROTATION, _START_TRANSLATION = 0.2, 0.5
# Of a tracked start: the iterations that made the earlier map, and the robots' drift since, in rad.
_TRACKED_ROUNDS, _LOG_DRIFT = 2, (-4, -2.5)
_LEAST_POSES_PER_ROBOT = 3
_ATTEMPTS = 10
# Of landmarks, and of ranges.
_MOST_A_POSE = np.array([0.1, 1.0])
_MOST_ANISOTROPY = 30.0

_log = logging.getLogger(__name__)


class Mixture:
    """Draws a group for each batch, and a source, a size and a start for each problem.

    A source that lacks its data is left out, with a warning. `fallback` serves a group that is
    then left with none.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        groups: Mapping[str, float],
        starts: Mapping[str, float],
        poses: Sequence[int],
        robots: Sequence[int],
        fallback: Source,
        weight_scales: Sequence[float] = (1, 1),
    ) -> None:
        self._log_scales = _log_range(weight_scales)
        self._groups, self._starts = _shares(groups, "groups"), _shares(starts, "starts")
        self._named = {name: group_named(name) for name in self._groups}
        if unknown := set(starts) - set(STARTS):
            raise InputError(f"data.starts takes {', '.join(STARTS)}, not {min(unknown)}.")
        weights = _shares({name: each.weight for name, each in sources.items()}, "sources")
        self._sources = {name: sources[name] for name in weights} | {"fallback": fallback}
        self._sizes = {
            name: _sizes(source.poses or poses, source.robots or robots)
            for name, source in self._sources.items()
        }
        self.shares = {group: self._available(weights, group) for group in self._groups}
        # A batch is under one model, and no source is to lose its covariances to that.
        self._full = set(filter(self._has_covariances, self._groups))
        notices = [
            notice
            for name in weights
            if (served := [group for group in self._groups if name in self.shares[group]])
            for notice in sources[name].notices(served)
        ]
        for level, message in dict.fromkeys(notices):
            _log.log(level, message)

    def group(self, random: np.random.Generator) -> str:
        return _choose(self._groups, random)

    def draw(
        self, group: str, random: np.random.Generator, validation: bool, full: bool = False
    ) -> Problem:
        name = _choose(self.shares[group], random)
        poses, robots = (int(random.integers(*ends, endpoint=True)) for ends in self._sizes[name])
        request = Request(self._named[group], poses, robots, validation)
        for _ in range(_ATTEMPTS):
            graph = self._sources[name].graph(request, random)
            # A tree's chordal start is optimal, which leaves only rounding errors to learn from.
            if graph.edge_count >= graph.node_count:
                break
        graph = _with_sensors(graph, random) if full and graph.model != "full" else graph
        graph = under_full_model(graph) if full or group in self._full else graph
        partition = Partition.of(graph, min(robots, graph.pose_count))
        start = _start(_choose(self._starts, random), graph, partition, random)
        if any(self._log_scales):
            scale = math.exp(random.uniform(*self._log_scales))
            scales = graph.factors.weights.new_full((graph.edge_count,), scale)
            graph = replace(graph, factors=graph.factors.scaled(scales))
        return Problem(graph, partition, start)

    def _has_covariances(self, group: str) -> bool:
        least = {name: [ends[0] for ends in self._sizes[name]] for name in self.shares[group]}
        return any(
            self._sources[name].has_covariances(Request(self._named[group], poses, robots, False))
            for name, (poses, robots) in least.items()
        )

    def _available(self, weights: Mapping[str, float], group: str) -> dict[str, float]:
        wanted = [name for name in weights if self._sources[name].serves(self._named[group])]
        if not wanted:
            raise InputError(f"no source in data.sources has a weight for {group}. Give one.")
        lacking = {name: self._sources[name].lacks(self._named[group]) for name in wanted}
        kept = {name: weights[name] for name in wanted if not lacking[name]} or {"fallback": 1.0}
        for reason in sorted(set(filter(None, lacking.values()))):
            names = ", ".join(name for name in kept if name != "fallback") or "topologies"
            _log.warning(f"{reason}. For {group}, falling back to the sources: {names}.")
        return _shares(kept, "sources")


def _with_sensors(graph: FactorGraph, random: np.random.Generator) -> FactorGraph:
    """If its truth is known, with uneven noise, and landmarks and ranges half the time each."""
    if graph.ground_truth is None or graph.poses is None or graph.anchor_count:
        return graph
    wanted = (random.random(2) < 0.5) * POSITION.fits(graph.group)
    landmarks, ranges = (wanted * random.random(2) * _MOST_A_POSE * graph.pose_count).astype(int)
    ranges *= bool(landmarks or len(graph.robot_names) > 1)
    anisotropy = _MOST_ANISOTROPY ** random.random()
    return with_sensors(graph, random, anisotropy=anisotropy, landmarks=landmarks, ranges=ranges)


def _start(
    kind: str, graph: FactorGraph, partition: Partition, random: np.random.Generator
) -> Tensor:
    if kind == "align":
        return completed_start(graph, partial(align_start, partition=partition))
    if kind == "tracked":
        return _tracked(graph, partition, random)
    if kind == "chordal" and cost_of(graph.group).name == "chordal":
        return completed_start(graph, chordal_start)
    own = completed_start(graph, tree_start) if graph.poses is None else graph.poses
    if kind == "scattered" and graph.ground_truth is not None:
        own = graph.ground_truth
    # A generated graph's own poses are perturbed already.
    elif kind == "chordal" or graph.ground_truth is not None:
        return own
    seed = int(random.integers(2**63))
    moved = perturbed(graph.group, own, _START_ROTATION, _START_TRANSLATION, seed)
    return own.where(torch.from_numpy(graph.anchors)[:, None, None], moved)


def _tracked(graph: FactorGraph, partition: Partition, random: np.random.Generator) -> Tensor:
    """As live robots meet: each has solved its own part, around a slightly older team's map."""
    start = _start("chordal", graph, partition, random)
    earlier = run(
        Central(),
        Problem(graph, Partition.contiguous(len(start), 1), start),
        Links(),
        _TRACKED_ROUNDS,
    )
    turn, seed = 10 ** random.uniform(*_LOG_DRIFT), int(random.integers(2**63))
    moved = perturbed(graph.group, earlier.poses, turn, 10 * turn, seed, partition)
    return earlier.poses.where(torch.from_numpy(graph.fixed)[:, None, None], moved)


def _choose(shares: Mapping[str, float], random: np.random.Generator) -> str:
    return list(shares)[random.choice(len(shares), p=list(shares.values()))]


def _shares(weights: Mapping[str, float], key: str) -> dict[str, float]:
    """The positive weights, scaled to sum to 1."""
    if not (
        isinstance(weights, Mapping)
        and all(isinstance(w, int | float) and 0 <= w < math.inf for w in weights.values())
        and any(weights.values())
    ):
        raise InputError(f"data.{key} needs weights from 0 by name, not all 0. It has {weights!r}.")
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items() if weight}


def _log_range(given: Sequence[float]) -> tuple[float, float]:
    match given:
        case [int(least) | float(least), int(most) | float(most)] if 0 < least <= most < math.inf:
            return math.log(least), math.log(most)
    raise InputError(f"data.weight_scales must be [least,greatest], both above 0, not {given!r}.")


def _sizes(poses: Sequence[int], robots: Sequence[int]) -> tuple[tuple[int, int], tuple[int, int]]:
    sizes = _bounds(poses, "poses"), _bounds(robots, "robots")
    if poses[0] < _LEAST_POSES_PER_ROBOT * robots[1]:
        raise InputError(
            f"{poses[0]} poses are too few for {robots[1]} robots, which need "
            f"{_LEAST_POSES_PER_ROBOT} each. Raise data.poses or lower data.robots."
        )
    return sizes


def _bounds(given: Sequence[int], name: str) -> tuple[int, int]:
    match given:
        case [int(least), int(greatest)] if 1 <= least <= greatest:
            return least, greatest
    raise InputError(f"data.{name} must be [least,greatest], two positive integers, not {given!r}.")
