"""Write JRL."""

import json
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import FactorGraph
from deepcord.groups import SE2, Group
from deepcord.io.information import information_of
from deepcord.io.jrl import POSE_TYPES, swap_blocks
from deepcord.io.keys import indices_of


def indefinite(graph: FactorGraph) -> Tensor:
    """[m] the edges whose information is not the inverse of any covariance."""
    failed: Tensor = torch.linalg.cholesky_ex(information_of(graph)).info
    return failed != 0


def jrl_text(graph: FactorGraph, keys: NDArray[np.uint64], name: str) -> str:
    """The graph with one entry for each pose. `keys` [pose_count] are unlabelled symbols.

    A factor goes to the robot of its first node, in the entry of that robot's later pose.
    """
    group, count, ids = graph.group, graph.pose_count, keys.tolist()
    letters = [chr(key >> 56) for key in ids]
    entries: list[dict[str, Any]] = [
        {"stamp": stamp, "measurements": []} for stamp in _nanoseconds(graph, keys)
    ]
    measurements = _poses(group, graph.factors.measurements)
    covariances = _covariances(graph).flatten(1).tolist()
    for (u, v), pose, covariance in zip(
        graph.factors.edges.tolist(), measurements, covariances, strict=True
    ):
        if u >= count:
            kind, fields, entry = "Prior", {"key": ids[v], "prior": pose}, v
        else:
            kind, fields = "Between", {"key1": ids[u], "key2": ids[v], "measurement": pose}
            entry = max(u, v) if letters[u] == letters[v] else u
        factor = {"type": f"{kind}Factor{POSE_TYPES[group]}", **fields, "covariance": covariance}
        entries[entry]["measurements"].append(factor)

    sections = {"measurements": entries}
    for section, poses in (("initialization", graph.poses), ("groundtruth", graph.ground_truth)):
        if poses is not None:
            values = zip(ids, _poses(group, poses[:count]), strict=True)
            sections[section] = [{"key": key, **pose} for key, pose in values]
    robots = sorted(set(letters))
    log: dict[str, Any] = {"name": name, "robots": [ord(robot) for robot in robots]}
    for section, items in sections.items():
        log[section] = {robot: [] for robot in robots}
        for letter, item in zip(letters, items, strict=True):
            log[section][letter].append(item)
    return json.dumps(log)


def _nanoseconds(graph: FactorGraph, keys: NDArray[np.uint64]) -> list[int]:
    """Each pose's time. Without stamps it is the index in seconds, as in TUM files."""
    if graph.nanoseconds is not None:
        return [int(time) for time in graph.nanoseconds[: len(keys)]]
    seconds = indices_of(keys) if graph.stamps is None else graph.stamps[: len(keys)]
    return [min(round(time * 10**9), 2**64 - 1) for time in seconds.tolist()]


def _covariances(graph: FactorGraph) -> Tensor:
    information, d = information_of(graph).clone(), graph.group.space_dim
    # The diagonal blocks are positive definite, and they alone set the weights.
    broken = indefinite(graph)
    information[broken, :d, d:] = information[broken, d:, :d] = 0
    return swap_blocks(graph.group, torch.linalg.inv(information))


def _poses(group: Group, elements: Tensor) -> list[dict[str, Any]]:
    rows = group.pack(elements).tolist()
    if group is SE2:
        return [{"type": "Pose2", "x": x, "y": y, "theta": theta} for x, y, theta in rows]
    return [{"type": "Pose3", "translation": r[:3], "rotation": [r[6], *r[3:6]]} for r in rows]
