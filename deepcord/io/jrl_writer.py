"""Write JRL."""

import json
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds import POSE, POSITION
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.io.jrl_items import (
    FACTOR_TYPES,
    OUTLIERS,
    POTENTIAL_OUTLIERS,
    FactorType,
    written_value,
)
from deepcord.io.numbers import nanoseconds_of

_NAMES = {shape: name for name, shape in FACTOR_TYPES.items()}


def type_names(graph: FactorGraph) -> list[str | None]:
    """Each factor's type in JRL, if it has one."""
    factors, on_point = graph.factors, graph.points[graph.factors.edges[:, 1].numpy()]
    shapes = zip(
        factors.kind_indices.tolist(), graph.priors.tolist(), on_point.tolist(), strict=True
    )
    known = factors.known_kinds
    return [_NAMES.get(FactorType(graph.group, known[index], *rest)) for index, *rest in shapes]


def jrl_text(
    graph: FactorGraph,
    keys: NDArray[np.uint64],
    name: str,
    outliers: NDArray[np.bool_] | None = None,
) -> str:
    """The graph with one entry for each pose. `keys` [variables] are unlabelled symbols.

    A factor goes to the robot of its first node, in the entry of that robot's later pose. Every
    factor must have a type. `outliers` [m] are labelled as such.
    """
    count, ids = graph.pose_count, keys.tolist()
    homes = graph.with_anchors(np.arange(count)).tolist()
    letters = [chr(ids[home] >> 56) for home in homes[: len(ids)]]
    entries: list[dict[str, Any]] = [
        {"stamp": stamp, "measurements": []} for stamp in nanoseconds_of(graph, keys[:count])
    ]
    columns = graph.factors.edges.tolist(), type_names(graph), _measured(graph)
    homes_of_factors = []
    for (u, v), type_name, (value, covariance) in zip(*columns, strict=True):
        if u >= count:
            fields, home = {"key": ids[v], "prior": value}, homes[v]
        else:
            fields = {"key1": ids[u], "key2": ids[v], "measurement": value}
            home = max(u, v) if v < count and letters[u] == letters[v] else u
        factor = {"type": type_name, **fields, "covariance": covariance}
        homes_of_factors.append((home, len(entries[home]["measurements"])))
        entries[home]["measurements"].append(factor)

    robots = sorted(set(letters))
    log: dict[str, Any] = {"name": name, "robots": [ord(robot) for robot in robots]}
    log["measurements"], ranks = {robot: [] for robot in robots}, []
    for letter, entry in zip(letters, entries, strict=False):
        ranks.append(len(log["measurements"][letter]))
        log["measurements"][letter].append(entry)
    # A robot's values also cover the other robots' nodes that its factors name.
    named = {robot: {n for n, letter in enumerate(letters) if letter == robot} for robot in robots}
    for ends, (home, _) in zip(columns[0], homes_of_factors, strict=True):
        named[letters[home]].update(node for node in ends if node < len(ids))
    for section, poses in (("initialization", graph.poses), ("groundtruth", graph.ground_truth)):
        if poses is not None:
            values = _values(graph, ids, poses)
            log[section] = {
                r: [values[n] for n in sorted(named[r] & values.keys())] for r in robots
            }
    potential = _potential_outliers(graph, keys) | (False if outliers is None else outliers)
    for section, mask in ((POTENTIAL_OUTLIERS, potential), (OUTLIERS, outliers)):
        if mask is not None:
            log[section] = {robot: [] for robot in robots}
            for home, place in (homes_of_factors[row] for row in np.flatnonzero(mask)):
                log[section][letters[home]].append([ranks[home], place])
    return json.dumps(log)


def _values(graph: FactorGraph, ids: list[int], poses: Tensor) -> dict[int, dict[str, Any]]:
    """By node, without those whose entry of `poses` is NaN."""
    known = poses[: len(ids)].isfinite().all((1, 2)).numpy()
    values = {}
    for kind, chosen in ((POSE, ~graph.points), (POSITION, graph.points)):
        nodes = np.flatnonzero(known & chosen[: len(ids)])
        for node, row in zip(
            nodes.tolist(), kind.values(graph.group, poses[nodes]).tolist(), strict=True
        ):
            values[node] = {"key": ids[node], **written_value(graph.group, kind, row)}
    return values


def _potential_outliers(graph: FactorGraph, keys: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """[m] all but odometry and priors, which JRL then takes for known inliers."""
    ends = np.sort(keys[graph.factors.edges.numpy().clip(max=len(keys) - 1)], axis=1)
    odometry = graph.factors.of_kind(POSE).numpy() & (ends[:, 1] - ends[:, 0] == 1)
    return np.asarray(~(odometry | graph.priors) | graph.factors.marked_doubtful.numpy())


def _measured(graph: FactorGraph) -> list[tuple[dict[str, Any], list[float]]]:
    """Each factor's value and covariance."""
    group, factors, listed = graph.group, graph.factors, {}
    information = under_full_model(graph).factors.information
    assert information is not None
    for index in factors.kind_indices.unique().tolist():
        kind, rows = factors.known_kinds[index], (factors.kind_indices == index).nonzero()[:, 0]
        size, values = kind.rows(group), kind.values(group, factors.measurements[rows]).tolist()
        covariances = torch.linalg.inv(information[rows, :size, :size]).flatten(1).tolist()
        for row, numbers, covariance in zip(rows.tolist(), values, covariances, strict=True):
            listed[row] = written_value(group, kind, numbers), covariance
    return [listed[row] for row in range(len(factors))]
