"""Write JRL."""

import json
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds import POSE, POSITION
from deepcord.graph import FactorGraph
from deepcord.io.information import information_of, swap_blocks
from deepcord.io.jrl_items import FACTOR_TYPES, FactorType, written_value
from deepcord.io.keys import indices_of

_NAMES = {shape: name for name, shape in FACTOR_TYPES.items()}


def type_names(graph: FactorGraph) -> list[str | None]:
    """Each factor's type in JRL, if it has one."""
    factors, on_point = graph.factors, graph.points[graph.factors.edges[:, 1].numpy()]
    shapes = zip(
        factors.kind_indices.tolist(), graph.priors.tolist(), on_point.tolist(), strict=True
    )
    known = factors.known_kinds
    return [_NAMES.get(FactorType(graph.group, known[index], *rest)) for index, *rest in shapes]


def indefinite(graph: FactorGraph) -> Tensor:
    """[m] the edges whose information is not the inverse of any covariance."""
    failed: Tensor = torch.linalg.cholesky_ex(information_of(graph)).info
    return failed != 0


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
    group, count, ids = graph.group, graph.pose_count, keys.tolist()
    homes = graph.with_anchors(np.arange(count)).tolist()
    letters = [chr(ids[home] >> 56) for home in homes[: len(ids)]]
    entries: list[dict[str, Any]] = [
        {"stamp": stamp, "measurements": []} for stamp in _nanoseconds(graph, keys[:count])
    ]
    columns = graph.factors.edges.tolist(), type_names(graph), _measured(graph)
    homes_of_factors = []
    for (u, v), type_name, (value, covariance) in zip(*columns, strict=True):
        if u >= count:
            fields, entry = {"key": ids[v], "prior": value}, homes[v]
        else:
            fields = {"key1": ids[u], "key2": ids[v], "measurement": value}
            entry = max(u, v) if v < count and letters[u] == letters[v] else u
        factor = {"type": type_name, **fields, "covariance": covariance}
        homes_of_factors.append((entry, len(entries[entry]["measurements"])))
        entries[entry]["measurements"].append(factor)

    sections = {"measurements": entries}
    for section, poses in (("initialization", graph.poses), ("groundtruth", graph.ground_truth)):
        if poses is not None:
            values = [written_value(group, POSE, row) for row in group.pack(poses[:count]).tolist()]
            values += [
                written_value(group, POSITION, row) for row in graph.landmarks_of(poses).tolist()
            ]
            sections[section] = [
                {"key": key, **value} for key, value in zip(ids, values, strict=True)
            ]
    robots = sorted(set(letters))
    log: dict[str, Any] = {"name": name, "robots": [ord(robot) for robot in robots]}
    for section, items in sections.items():
        log[section] = {robot: [] for robot in robots}
        for letter, item in zip(letters, items, strict=False):
            log[section][letter].append(item)
    if outliers is not None:
        labels: dict[str, list[list[int]]] = {robot: [] for robot in robots}
        log["outlier_factors"] = labels
        for entry, place in (homes_of_factors[row] for row in np.flatnonzero(outliers)):
            labels[letters[entry]].append([letters[:entry].count(letters[entry]), place])
    return json.dumps(log)


def _nanoseconds(graph: FactorGraph, keys: NDArray[np.uint64]) -> list[int]:
    """Each pose's time. Without stamps it is the index in seconds, as in TUM files."""
    if graph.nanoseconds is not None:
        return [int(time) for time in graph.nanoseconds[: len(keys)]]
    seconds = indices_of(keys) if graph.stamps is None else graph.stamps[: len(keys)]
    return [min(round(time * 10**9), 2**64 - 1) for time in seconds.tolist()]


def _measured(graph: FactorGraph) -> list[tuple[dict[str, Any], list[float]]]:
    """Each factor's value and covariance."""
    group, factors, listed = graph.group, graph.factors, {}
    information, d = information_of(graph).clone(), group.space_dim
    if graph.model != "full":
        # The diagonal blocks are positive definite, and they alone set the weights.
        broken = indefinite(graph)
        information[broken, :d, d:] = information[broken, d:, :d] = 0
    information = swap_blocks(group, information)
    for index in factors.kind_indices.unique().tolist():
        kind, rows = factors.known_kinds[index], (factors.kind_indices == index).nonzero()[:, 0]
        size, values = kind.rows(group), kind.values(group, factors.measurements[rows]).tolist()
        covariances = torch.linalg.inv(information[rows, :size, :size]).flatten(1).tolist()
        for row, numbers, covariance in zip(rows.tolist(), values, covariances, strict=True):
            listed[row] = written_value(group, kind, numbers), covariance
    return [listed[row] for row in range(len(factors))]
