"""Build a graph for the full model, one measurement at a time."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.kinds import Kind
from deepcord.costs.kinds.base import shifts
from deepcord.costs.kinds.custom import Custom
from deepcord.graph import FactorGraph, checks
from deepcord.graph.checks import Array
from deepcord.groups import Group
from deepcord.io.collected import Collected
from deepcord.io.intake import Ends, Information, Intake, checked_key
from deepcord.io.merge import merge
from deepcord.io.records import KeyedPoses


class _Entry(NamedTuple):
    """`measured` is a group element, or the data of a user's own factor."""

    place: int
    ends: Ends
    measured: Array
    information: Information


class GraphBuilder(Intake):
    """Collects measurements between poses and landmarks, which it knows by integer keys.

        builder = deepcord.GraphBuilder("SE2")
        builder.add_between(0, 1, step, covariance)
        builder.add_sighting(1, 100, [2.0, 0.5], 0.01)
        graph = builder.build()

    A key is a landmark unless it measures something, has its rotation measured, or was given to
    `add_pose`. Every factor takes a `covariance`, or else an `information`, which may be singular.
    Either is a matrix, its diagonal, or one number for the whole diagonal. With neither, `solve`
    estimates the noise. A measurement that is refused changes nothing.
    """

    def __init__(self, group: Group | str) -> None:
        super().__init__(group)
        self._entries: dict[Kind, list[_Entry]] = defaultdict(list)
        self._poses: dict[int, Tensor] = {}
        self._points: dict[int, Tensor] = {}
        self._fixed: set[int] = set()
        self._is_pose: dict[int, bool] = {}
        self._count = 0

    def add_pose(self, key: int, pose: ArrayLike, *, fixed: bool = False) -> None:
        """An estimate, which sets the frame of the solution. A `fixed` pose stays there."""
        self._poses[checked_key(key)] = torch.from_numpy(self._element(pose))
        self._fixed |= {key} if fixed else set()

    def add_landmark(self, key: int, point: ArrayLike, *, fixed: bool = False) -> None:
        """As `add_pose`."""
        self._points[checked_key(key)] = shifts(self._group, self._vector(point, "point"))[0]
        self._fixed |= {key} if fixed else set()

    def build(self, robots: Mapping[int, Any] | None = None) -> FactorGraph:
        """`robots` names each pose's robot. Without it, symbol keys do, as in a file."""
        group, collected = self._group, Collected(self._group)
        for kind, entries in self._entries.items():
            measured = torch.from_numpy(np.array([each.measured for each in entries]))
            if isinstance(kind, Custom):
                rows = torch.arange(len(measured), dtype=measured.dtype)[:, None]
                _collect(
                    collected, replace(kind, data=measured), kind.elements(group, rows), entries
                )
            else:
                _collect(collected, kind, measured, entries)
        estimates = {"vertices": _keyed(self._poses), "points": _keyed(self._points)}
        records = collected.records(Path("the builder"), fixed=tuple(self._fixed), **estimates)
        graph = merge([records], full=True)
        if robots is None:
            return graph
        listed = checks.per_node(robots, graph.keys[: graph.pose_count], "robots")
        names, owners = np.unique(listed, return_inverse=True)
        return replace(graph, robots=graph.with_anchors(owners), robot_names=tuple(map(str, names)))

    def _take(self, kind: Kind, ends: Ends, measured: Array, information: Information) -> None:
        self._entries[kind].append(_Entry(self._count, ends, measured, information))
        self._count += 1
        for key, is_pose in zip(ends, (ends[0] != ends[1], kind.reads_rotation), strict=True):
            self._is_pose[key] = is_pose or self._is_pose.get(key, False)

    def _is_landmark(self, key: int) -> bool:
        only_seen = not self._is_pose.get(key, True) and key not in self._poses
        return key in self._points or only_seen


def _collect(collected: Collected, kind: Kind, measured: Tensor, entries: list[_Entry]) -> None:
    places, ends, _, information = zip(*entries, strict=True)
    noise = torch.from_numpy(np.array([each.matrix for each in information]))
    collected.guessed_noise |= any(each.guessed for each in information)
    collected.add(kind, np.array(ends, dtype=np.uint64), measured, noise, places)


def _keyed(elements: dict[int, Tensor]) -> KeyedPoses | None:
    if not elements:
        return None
    return KeyedPoses(np.array([*elements], dtype=np.uint64), torch.stack([*elements.values()]))
